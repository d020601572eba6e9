package pipeline

import (
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/rtps"
)

// sizesOf counts data submessages by their fragment size.
func sizesOf(t traffic) map[uint16]int {
	m := map[uint16]int{}
	for _, d := range t.data() {
		m[d.FragmentSize]++
	}
	return m
}

func TestABestEffortReaderCostsItsReliableNeighbourNothing(t *testing.T) {
	r := newRig(t, "interfaces: [{name: eth0, rate: 1mbit}]\n")
	viewer := netip.AddrPortFrom(base.Addr(), 7413)
	r.subscriber(base, true)
	e := discovery.Endpoint{GUID: rtps.GUID{Prefix: rtps.Prefix{0xcc}, Entity: 0x104}, Addr: base.Addr(), Unicast: []netip.AddrPort{viewer}}
	r.directory.AddReader(e)
	w := r.source("rt/a", true)
	for seq := int64(1); seq <= 100; seq++ {
		for _, w.to = range []netip.AddrPort{viewer, base} {
			w.write(seq, 1000)
		}
	}
	w.beat(1, 100)
	r.run(3 * time.Second)
	w.ack(base, 50, 50) // the link lost it
	w.write(50, 1000)
	w.beat(1, 100)
	out := r.run(time.Second).to(base)
	if got := out.samples(w); len(got) != 1 || len(out.gapped()) > 0 {
		t.Fatalf("KEEP_ALL reader: resent %v, gapped %v", got, out.gapped())
	}
}

func TestOneReadersPartKeepsTheWritersSizeForAll(t *testing.T) {
	r := newRig(t, fast)
	r.subscriber(base, true)
	r.subscriber(laptop, true)
	w := r.source("rt/a", true)
	// Sample 1 went by while down: base has none, laptop has fragments of 65000.
	for _, w.to = range []netip.AddrPort{base, laptop} {
		w.beat(1, 1)
	}
	r.run(10 * time.Millisecond)
	w.ack(base, 1, 1)
	w.to = base
	w.write(1, 300_000)
	r.run(10 * time.Millisecond)
	w.nack(laptop, 1, 2)
	w.to = laptop
	w.writePart(1, 300_000, 2, 2)
	got := sizesOf(r.run(100 * time.Millisecond).to(laptop))
	if len(got) != 1 || got[65000] == 0 {
		t.Fatalf("a reader with fragments of 65000 was sent %v", got)
	}
}

func TestAReaderThatMatchesAnewIsRepaired(t *testing.T) {
	r := newRig(t, fast)
	r.subscriber(base, true)
	w := r.source("rt/a", true).cyclone()
	w.write(1, 100_000)
	w.beat(1, 1)
	r.run(50 * time.Millisecond)
	w.ack(base, 2)
	for range 20 {
		w.beat(1, 1)
		r.run(time.Second)
	}
	// Its lease on the writer ran out. It matches again and wants the history.
	w.ack(base, 1, 1)
	w.writePart(1, 100_000, 1, 1)
	w.beat(1, 1)
	r.run(100 * time.Millisecond)
	n := 0
	for range 3 {
		w.ack(base, 1)
		w.nack(base, 1, 2, 3, 4)
		w.writePart(1, 100_000, 2, 4)
		w.beat(1, 1)
		n += len(r.run(100 * time.Millisecond).fragments())
	}
	if n == 0 {
		t.Fatal("no repair")
	}
}

func TestAMulticastHeartbeatWaitsForWhatIsQueuedByUnicast(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand}]")
	r.subscriber(base, true)
	w := r.source("rt/a", true).cyclone()
	for seq := int64(1); seq <= 3; seq++ {
		w.write(seq, 100)
	}
	r.run(10 * time.Millisecond)
	r.subscriber(laptop, true)
	w.to = group
	w.beat(3, 3)
	for _, h := range r.run(10 * time.Millisecond).beats() {
		if h.Last >= 1 {
			t.Fatalf("%+v left with 1 to 3 still queued for base", h)
		}
	}
}

func TestACutIsKeptForAReaderThatIsSilent(t *testing.T) {
	r := newRig(t, fast)
	r.subscriber(base, true)
	r.subscriber(laptop, true)
	w := r.source("rt/a", true)
	for _, w.to = range []netip.AddrPort{base, laptop} {
		w.write(1, 300_000)
		w.beat(1, 1)
	}
	w.ack(laptop, 1)
	first := sizesOf(r.run(50 * time.Millisecond).to(laptop))
	r.restart(fast)
	w.ack(base, 2)
	for range 12 {
		w.beat(1, 1)
		r.run(time.Second)
	}
	cuts := len(r.cuts)
	w.nack(laptop, 1, 2)
	w.writePart(1, 300_000, 1, 1)
	if got := sizesOf(r.run(100 * time.Millisecond).to(laptop)); len(got) != 1 || got[1404] == 0 {
		t.Fatalf("first %v, then %v; %d cuts", first, got, cuts)
	}
}

func TestASampleHeldThroughALapseStallsNoOtherReader(t *testing.T) {
	r := newRig(t, fast+"destinations: [{match: 192.0.2.3, controller: on_demand}]")
	r.subscriber(base, true)
	r.subscriber(laptop, true)
	w := r.source("rt/a", true)
	w.to = laptop
	w.write(1, 100)
	w.write(2, 300_000)
	w.beat(1, 2)
	r.run(10 * time.Millisecond)
	r.lapsed = true
	r.run(2 * time.Second)
	w.to = base
	n := 0
	for range 100 {
		w.beat(1, 2)
		w.ack(base, 2, 2)
		w.write(2, 300_000)
		n += len(r.run(300 * time.Millisecond).to(base).data())
	}
	if n == 0 {
		t.Fatal("base got nothing in 30 s")
	}
}
