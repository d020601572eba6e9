package neighbour

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/waiter"
)

const (
	// The kernel announces neither a new request nor a full socket. While no
	// address is silent, a glance at each pulse is enough.
	lookEvery = 100 * time.Millisecond
	// Bounds on the packets that one look sends, and the addresses in a log line.
	maxTrimmed, maxResolved, maxNamed = 1024, 32, 8
)

// A Keeper looks after the neighbour tables of one interface, which need not
// exist yet. Only one may run for an interface.
type Keeper struct {
	iface   string
	log     *slog.Logger
	nl      *netlink.Handle
	lookout *lookout // whose socket also serves to look the interface up
	index   int      // 0 while it is absent
	tables  [len(families)]keptTable
}

type keptTable struct {
	judge
	setting
	applied   int          // the judge's limit, as last acted on
	takenOver bool         // the administrator's value holds until the judge lets go
	resolved  []netip.Addr // at the last look
}

// NewKeeper returns a keeper that has changed nothing yet. stateDir, if not
// empty, holds the original limits while they are lowered.
func NewKeeper(iface, stateDir string, log *slog.Logger) (*Keeper, error) {
	k := &Keeper{iface: iface, log: log.With("interface", iface)}
	var err error
	if k.nl, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	if k.lookout, err = openLookout(); err != nil {
		k.nl.Close()
		return nil, fmt.Errorf("open a socket: %w", err)
	}
	for i, f := range families {
		k.tables[i].setting = newSetting(f, iface, stateDir)
	}
	// What a crash left is undone before anything is added to it.
	k.index = k.lookUp()
	if err := k.restore(); err != nil {
		k.log.Warn("cannot undo what the last run set", "error", err)
	}
	return k, nil
}

// Clean undoes what a crashed keeper left on an interface.
func Clean(iface, stateDir string) error {
	k, err := NewKeeper(iface, stateDir, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	return k.Close()
}

// Run keeps the tables until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	start := time.Now()
	pulse, stop := waiter.Pulse(packet.DozeTime)
	defer stop()
	for warned := false; ; {
		if err := k.look(time.Since(start)); err != nil && !warned {
			k.log.Warn("addresses that do not answer may block publishers", "error", err)
			warned = true
		}
		if !k.await(ctx, pulse) {
			return
		}
	}
}

// await returns when the next look is due, or false when ctx ends.
func (k *Keeper) await(ctx context.Context, pulse <-chan time.Time) bool {
	due, calm := pulse, !slices.ContainsFunc(k.tables[:], keptTable.watchful)
	if !calm {
		due = time.After(lookEvery)
	}
	for {
		select {
		case <-due:
		case <-ctx.Done():
			return false
		}
		if !calm || k.index == 0 || k.lookout.asking() {
			return true
		}
		for i := range k.tables {
			k.tables[i].resolved = nil // no longer recent
		}
	}
}

// watchful reports whether an address was silent at the last look, or a limit is yet to be restored.
func (t keptTable) watchful() bool { return len(t.since) > 0 || t.applied != 0 }

// Close restores the limits. Run must have returned.
func (k *Keeper) Close() error {
	defer k.nl.Close()
	defer unix.Close(k.lookout.fd)
	return k.restore()
}

func (k *Keeper) restore() (err error) {
	for i := range k.tables {
		t := &k.tables[i]
		err = errors.Join(err, t.restore(k.index))
		*t = keptTable{setting: t.setting}
	}
	return err
}

func (k *Keeper) lookUp() int {
	request, err := unix.NewIfreq(k.iface)
	if err != nil || unix.IoctlIfreq(k.lookout.fd, unix.SIOCGIFINDEX, request) != nil {
		return 0
	}
	return int(request.Uint32())
}

func (k *Keeper) look(now time.Duration) (err error) {
	if index := k.lookUp(); index != k.index {
		err = k.restore() // it may only have been renamed
		k.index = index
		err = errors.Join(err, k.restore())
	}
	if k.index == 0 {
		return err
	}
	tables, readErr := readTables(k.nl, k.index)
	if readErr != nil {
		return errors.Join(err, readErr)
	}
	read := sync.OnceValue(readSockets)
	for i := range k.tables {
		err = errors.Join(err, k.keep(now, &k.tables[i], tables[i], read))
	}
	return err
}

func (k *Keeper) keep(now time.Duration, t *keptTable, neighbours table, read func() sockets) error {
	overdue, s := t.look(now, neighbours.silent, read)
	if t.limit != t.applied {
		if err := k.apply(t, overdue); err != nil {
			return err
		}
	}
	if t.index != 0 {
		for _, n := range overdue[:min(len(overdue), maxTrimmed)] {
			if s.fullest > s.budget() && !n.Failed { // which has no queue, and would be asked for anew
				trim(k.iface, n.Addr)
			}
		}
		k.resolveForgotten(t, neighbours.resolved)
	}
	t.resolved = neighbours.resolved
	return nil
}

// apply acts on a change of the judge's limit.
func (k *Keeper) apply(t *keptTable, overdue []Silent) (err error) {
	was := t.index
	switch {
	case t.limit == 0:
		t.takenOver = false
		if err = t.restore(k.index); err == nil && was != 0 {
			k.log.Info("addresses that do not answer no longer fill a send buffer: unres_qlen_bytes is the host's again", "family", t.name)
		}
	case !t.takenOver:
		if err = t.lower(k.index, t.limit); errors.Is(err, errTakenOver) {
			k.log.Warn("somebody else has changed unres_qlen_bytes, so it is left alone", "family", t.name)
			t.takenOver, err = true, t.restore(k.index)
		} else if err == nil && was == 0 && t.index != 0 {
			k.log.Info("addresses that do not answer were filling a send buffer: unres_qlen_bytes is lowered meanwhile",
				"addresses", addresses(overdue), "from", t.original, "to", t.limit)
		}
	}
	if err == nil {
		t.applied = t.limit
	}
	return err
}

func addresses(silent []Silent) string {
	var names []string
	for _, n := range silent[:min(len(silent), maxNamed)] {
		names = append(names, n.Addr.String())
	}
	return strings.Join(names, ",")
}

// resolveForgotten asks again for the live neighbours that the kernel has just
// dropped from its table, so that their next burst does not meet the low limit.
func (k *Keeper) resolveForgotten(t *keptTable, resolved []netip.Addr) {
	slices.SortFunc(resolved, netip.Addr.Compare)
	left := maxResolved
	for _, addr := range t.resolved {
		_, silent := t.since[addr]
		if _, still := slices.BinarySearchFunc(resolved, addr, netip.Addr.Compare); !still && !silent && left > 0 {
			_ = resolve(k.nl, k.index, addr) // its next packet asks too
			left--
		}
	}
}
