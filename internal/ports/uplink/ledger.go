package uplink

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

var errLedgerFull = errors.New("the ledger of recut samples is full")

// A ledger keeps each cut twice: in the hook's table, which the guard goes on
// using after a crash, and in a file for the next process, which could not get
// at a BPF map without CAP_SYS_ADMIN. The file never holds less than the table.
type ledger struct {
	hook      hook
	file      *ledgerFile
	slots     map[sample]int
	free      []int // slots below len(slots)+len(free) that are not in use
	inherited []packet.Cut
}

type sample struct {
	writer rtps.GUID
	seq    int64
}

// openLedger takes over the file at path. A file that cannot be read or written
// is reported, and costs only what a crash would then lose.
func openLedger(hook hook, path string, index int, log *slog.Logger) *ledger {
	l := &ledger{hook: hook, slots: make(map[sample]int)}
	origin := currentOrigin(index)
	cuts, err := readLedgerFile(path, origin)
	if err != nil {
		log.Warn("samples that the last run left half sent may not be finished", "error", err)
	}
	if l.file, err = createLedgerFile(path, origin); err != nil {
		log.Warn("recut samples will not be finished after a crash", "error", err)
	}
	for _, cut := range cuts {
		if l.Record(cut) == nil {
			l.inherited = append(l.inherited, cut)
		}
	}
	if err := l.file.publish(); err != nil {
		log.Warn("recut samples will not be finished after a crash", "error", err)
	}
	return l
}

func (l *ledger) Record(cut packet.Cut) error {
	key := sample{cut.Writer, cut.Seq}
	slot, known := l.slots[key]
	switch last := len(l.free) - 1; {
	case known:
	case last >= 0:
		slot, l.free = l.free[last], l.free[:last]
	case len(l.slots) < bpf.MaxCuts:
		slot = len(l.slots)
	default:
		return errLedgerFull
	}
	l.slots[key] = slot
	l.file.write(slot, cut)
	if err := l.hook.record(slot, cut); err != nil {
		l.Forget(cut.Writer, cut.Seq)
		return fmt.Errorf("record a recut sample: %w", err)
	}
	return nil
}

func (l *ledger) Forget(writer rtps.GUID, seq int64) {
	key := sample{writer, seq}
	if slot, ok := l.slots[key]; ok {
		l.hook.forget(slot, key)
		l.file.erase(slot)
		delete(l.slots, key)
		l.free = append(l.free, slot)
	}
}

func (l *ledger) Inherited() []packet.Cut { return l.inherited }
