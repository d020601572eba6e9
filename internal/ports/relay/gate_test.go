package relay

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
	"github.com/shaperd/shaperd/rtps"
)

var camera = rtps.GUID{Prefix: rtps.Prefix{1}, Entity: 0x103}

func message(d rtps.Data) []byte {
	d.Writer = camera.Entity
	return d.Append(rtps.Header{Version: 0x0201, Prefix: camera.Prefix}.Append(nil))
}

func sample(seq int64) []byte {
	return message(rtps.Data{Seq: seq, Payload: bytes.Repeat([]byte{7}, 60_000)})
}

func TestGate(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	a, b := newPeer(t, "127.0.0.1:0").addr, newPeer(t, "[::1]:0").addr
	p, err := Open(Options{Listen: netip.MustParseAddrPort("127.0.0.1:0"), To: []netip.AddrPort{a, b}})
	if err != nil || p.Gate() == nil {
		t.Fatalf("no gate: %v", err)
	}
	defer p.Close(false)
	sender, r := newPeer(t, "127.0.0.1:0"), fragment.NewReassembler(1)
	const header = rtps.HeaderLength + rtps.DataOverhead
	expect := func(when string, sent []byte, hollow int) {
		t.Helper()
		sender.send(p.Addr(), sent)
		want := bytes.Clone(sent)
		if hollow != 0 {
			clear(want[hollow:])
		}
		for range 2 {
			if d, whole, err := r.Add(0, next(t, p)); !whole || d.Hollow != hollow || !bytes.Equal(d.Payload, want) {
				t.Fatalf("%s: %d bytes hollow from %d, want %d from %d; %v", when, len(d.Payload), d.Hollow, len(want), hollow, err)
			}
		}
	}
	shut := func(dest netip.AddrPort, from int64) {
		if err := p.Gate().Shut(camera, dest.Addr(), from, packet.Never); err != nil {
			t.Fatal(err)
		}
	}
	shut(a, 7)
	expect("shut for one", sample(9), 0)
	shut(b, 5)
	expect("shut for both", sample(7), header)
	expect("wanted by one", sample(6), 0)
	expect("truncated by its sender", sample(7)[:1000], 0)
	toEnd := sample(7)
	clear(toEnd[rtps.HeaderLength+2:][:2])
	expect("with no length to show a cut", toEnd, 0)

	later := message(rtps.Data{Seq: 7, Payload: make([]byte, 1000), FragmentSize: 1000, FirstFragment: 2, Fragments: 1, SampleSize: 5000})
	sender.send(p.Addr(), later)
	quiet(t, p)
	if got, want := p.Stats(), (packet.Stats{GatePackets: 1, GateBytes: uint64(60_000 + udpHeader + len(later))}); got != want {
		t.Errorf("counted %+v, want %+v", got, want)
	}
	p.Release()
	p.Renew(0)
	expect("after Release and Renew", sample(8), header)
	p.Gate().Open(camera, a.Addr())
	expect("opened for one", sample(9), 0)
	if p.Gate().Open(camera, b.Addr()); len(p.gate.writers) != 0 {
		t.Error("an open writer is remembered")
	}
}

func FuzzFullLength(f *testing.F) {
	f.Add(sample(1)[:rtps.HeaderLength+rtps.DataOverhead])
	f.Add(sample(1)[:100])
	g, slot := &gate{used: true}, make([]byte, maxIP)
	f.Fuzz(func(t *testing.T, b []byte) {
		b = slot[:copy(slot, b)]
		_, err := rtps.Parse(b)
		if n := g.fullLength(b); n < len(b) || n > maxIP || err == nil && n != len(b) {
			t.Errorf("%d bytes were taken for %d", len(b), n)
		}
	})
}
