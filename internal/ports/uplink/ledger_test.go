package uplink

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

var (
	home     = ledgerOrigin{boot: 1, index: 2, namespace: 3}
	someCuts = []packet.Cut{recut, {Writer: writer, Seq: 1 << 40, Size: 1344}}
)

func writtenLedger(tb testing.TB) []byte {
	path := filepath.Join(tb.TempDir(), "ledger")
	f, err := createLedgerFile(path, home)
	if err != nil {
		tb.Fatal(err)
	}
	f.write(0, someCuts[0])
	f.write(1, packet.Cut{Writer: writer, Seq: 9, Size: 1})
	f.write(2, someCuts[1])
	f.erase(1)
	if err := errors.Join(f.publish(), f.close(true)); err != nil {
		tb.Fatal(err)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

func TestLedgerFile(t *testing.T) {
	good := writtenLedger(t)
	flipped := func(at int) []byte {
		data := bytes.Clone(good)
		data[at] ^= 1
		return data
	}
	for name, c := range map[string]struct {
		data    []byte
		here    ledgerOrigin
		want    []packet.Cut
		damaged bool
	}{
		"as written":        {good, home, someCuts, false},
		"interface absent":  {good, ledgerOrigin{1, 0, 3}, someCuts, false},
		"after a reboot":    {good, ledgerOrigin{9, 2, 3}, nil, false},
		"another interface": {good, ledgerOrigin{1, 9, 3}, nil, false},
		"another namespace": {good, ledgerOrigin{1, 2, 9}, nil, false},
		"another version":   {flipped(len(ledgerMagic) - 1), home, nil, true},
		"empty":             {nil, home, nil, true},
		"cut short":         {good[:headerSize+recordSize+5], home, someCuts[:1], true},
		"damaged key":       {flipped(headerSize + 17), home, someCuts[1:], true},
		"damaged size":      {flipped(headerSize + sealOffset), home, someCuts[1:], true},
	} {
		if got, err := parseLedger(c.data, c.here); !slices.Equal(got, c.want) || (err != nil) != c.damaged {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func FuzzLedgerFile(f *testing.F) {
	f.Add(writtenLedger(f)[:headerSize+4*recordSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		cuts, _ := parseLedger(data, home)
		for _, cut := range cuts {
			if guid := cut.Writer.Bytes(); !bytes.Contains(data, guid[:]) {
				t.Errorf("%+v is not in the file", cut)
			}
		}
	})
}

func TestLedgerIsBoundedAndInheritedWhole(t *testing.T) {
	inRig(t, func(r *rig) {
		l := r.open().Ledger()
		cut := func(seq int) packet.Cut { return packet.Cut{Writer: writer, Seq: int64(seq), Size: 1000} }
		for seq := range bpf.MaxCuts {
			r.must(l.Record(cut(seq)))
		}
		if err := l.Record(cut(bpf.MaxCuts)); !errors.Is(err, errLedgerFull) {
			r.Errorf("one too many: %v", err)
		}
		r.must(l.Record(recut))
		l.Forget(writer, 6)
		r.must(l.Record(cut(bpf.MaxCuts)))
		r.must(r.port.Close(true))

		got := r.open().Ledger().Inherited()
		if len(got) != bpf.MaxCuts || !slices.Contains(got, recut) || slices.Contains(got, cut(6)) {
			r.Errorf("inherited %d cuts, or the wrong ones", len(got))
		}
	})
}

func TestBadStateIsNotFatal(t *testing.T) {
	inRig(t, func(r *rig) {
		var log strings.Builder
		r.opts.Log = slog.New(slog.NewTextHandler(&log, nil))
		path := ledgerPath(r.opts.StateDir, "up0")
		for dir, want := range map[string]string{r.opts.StateDir: "damaged", path: "not a directory"} {
			r.must(os.WriteFile(path, []byte("rubbish"), 0o600))
			r.opts.StateDir = dir
			r.must(r.open().Ledger().Record(recut))
			r.expectWorking()
			r.must(r.port.Close(false))
			if !strings.Contains(log.String(), want) {
				r.Errorf("the log lacks %q:\n%s", want, &log)
			}
		}
	})
}
