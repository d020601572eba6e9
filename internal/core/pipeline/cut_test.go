package pipeline

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/rtps"
)

const tokens = fast + `
controllers: {c: {period: infinite, max_tokens: 2, tokens_added_per_period: 2, bytes_per_token: 1024}}
topics: [{match: /held, controller: c}]
`

func TestSamplesAreCutToTheSmallestLimit(t *testing.T) {
	for name, c := range map[string]struct {
		yaml     string
		limit    int
		cyclones uint16
	}{
		"link":        {fast, 1472, 1344},
		"interface":   {"interfaces: [{name: eth0, rate: 1gbit, mtu: 1280}]", 1252, 1168},
		"destination": {fast + "destinations: [{match: 192.0.2.0/24, mtu: 1000}]", 972, 888},
		"token":       {fast + "controllers: {c: {bytes_per_token: 1024, period: 0}}\ndestinations: [{match: 192.0.2.2, controller: c}]", 1024, 940},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.yaml)
			a, b := r.source("rt/a", false), r.source("rt/b", false).cyclone()
			for i, size := range []int{100, 1200, 5000, 300_000} {
				a.write(int64(i+1), size)
				b.write(int64(i+1), size)
			}
			out := r.run(time.Second)
			r.expect("Fast DDS", out.samples(a), 1, 2, 3, 4)
			r.expect("Cyclone DDS", out.samples(b), 1, 2, 3, 4)
			for _, d := range out.data() {
				if d.Writer == b.guid.Entity && d.Seq == 4 && d.FragmentSize != c.cyclones {
					t.Fatalf("Cyclone's fragments are cut to %d", d.FragmentSize)
				}
			}
			if out.largest() > c.limit || r.store.Used() != 0 {
				t.Errorf("a message of %d bytes left, and %d are still in use", out.largest(), r.store.Used())
			}
		})
	}
}

func TestWritersShareAPacketAndAToken(t *testing.T) {
	r := newRig(t, tokens)
	a, b := r.source("rt/held", false), r.source("rt/held", false)
	for seq := range int64(5) {
		a.write(seq+1, 52)
		b.write(seq+1, 52)
	}
	r.expect("before the trigger", r.run(time.Minute).samples(a))
	r.Trigger("c")
	if out := r.run(time.Second); len(out) != 1 || len(out.data()) != 10 {
		t.Errorf("%d samples in %d packets", len(out.data()), len(out))
	}
}

func TestWhatCannotBeCutLeavesWholeAndPays(t *testing.T) {
	r := newRig(t, tokens)
	w := r.source("rt/held", false)
	w.qos = []byte{0x71, 0, 4, 0, 0, 0, 0, 1, 1, 0, 0, 0} // a dispose
	w.write(1, 3600)
	w.qos = nil
	w.write(2, 100)
	r.run(time.Second)
	// Four tokens' worth leaves on two, and the next trigger pays the debt.
	for _, want := range [][]int64{{1}, nil, {2}} {
		r.Trigger("c")
		r.expect("a trigger", r.run(time.Second).samples(w), want...)
	}
	if r.Report().Link.Uncut != 1 {
		t.Errorf("%d counted as uncut", r.Report().Link.Uncut)
	}
}

func TestOpaqueDatagramsLeaveUnchanged(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("", false)
	sealed := rtps.Data{Writer: 0x903, Seq: 1, Payload: append([]byte{0, 0, 0, 4}, content(1, 4000)...)}
	for i, want := range [][]byte{
		[]byte("RTPX and then anything"),
		append(w.message(), 0x33, 1, 4, 0, 1, 2, 3, 4),
		w.datagrams(1, 5000, 1, 1)[0][:4000],
		sealed.Append(w.message()),
	} {
		r.offer(base, want)
		if out := r.run(time.Second); len(out) != 1 || !bytes.Equal(out[0].Payload, want) || r.Report().Link.Opaque != uint64(i+1) {
			t.Errorf("datagram %d: %d left, %d counted", i, len(out), r.Report().Link.Opaque)
		}
	}
}

func TestDiscoveryPassesAClosedControllerAndFitsTheMTU(t *testing.T) {
	r := newRig(t, "interfaces: [{name: eth0, rate: 1gbit, mtu: 1280}]\ndestinations: [{match: 0.0.0.0/0, controller: on_demand}]")
	user, sedp, graph := r.source("rt/a", false), r.source("", true), r.source("ros_discovery_info", true)
	sedp.guid.Entity = rtps.PublicationsWriter
	batch := user.datagrams(1, 100, 1, 1)[0]
	for i, size := range []int{600, 600, 600, 3000, 600} {
		batch = append(batch, sedp.datagrams(int64(i+1), size, 1, 1)[0][rtps.HeaderLength:]...)
	}
	r.offer(base, batch)
	graph.write(1, 100)
	out := r.run(time.Second)
	r.expect("user data", out.samples(user))
	r.expect("the ROS graph", out.samples(graph), 1)
	if got := out.samples(sedp); len(got) != 5 || out.largest() > 1252 {
		t.Errorf("announcements %v, in messages of up to %d bytes", got, out.largest())
	}
}

func TestASampleKeepsItsSizeThroughAReload(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	w.write(1, 100_000)
	size := r.run(10 * time.Millisecond).data()[0].FragmentSize
	r.reload("interfaces: [{name: eth0, rate: 1gbit, mtu: 1000}]")
	w.nack(base, 1, 3)
	w.write(2, 100_000)
	for _, d := range r.run(10 * time.Millisecond).data() {
		if (d.FragmentSize == size) != (d.Seq == 1) {
			t.Fatalf("sample %d left in fragments of %d", d.Seq, d.FragmentSize)
		}
	}
}

func TestNothingIsRecutThatAReaderMayHoldInTheWritersSize(t *testing.T) {
	for name, happen := range map[string]func(*rig, *source){
		"its start went by": func(_ *rig, w *source) { w.writePart(1, 300_000, 3, 5) },
		"a reader has part": func(_ *rig, w *source) {
			w.nack(base, 1, 1)
			w.write(1, 300_000)
		},
		"a second interface leads to the reader": func(r *rig, w *source) {
			r.link.Neighbours = []netip.Prefix{netip.MustParsePrefix("198.51.100.1/24")}
			r.subscriber(base, true, netip.MustParseAddrPort("198.51.100.2:7411"))
			r.run(time.Second)
			w.write(1, 300_000)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, fast)
			happen(r, r.source("rt/a", true))
			data := r.run(time.Second).data()
			if len(data) < 3 || data[0].FragmentSize != 65000 || len(r.cuts) != 0 {
				t.Errorf("%d fragments left, and %d cuts were recorded", len(data), len(r.cuts))
			}
		})
	}
}

func TestWhatWaitedThroughALapseIsNotRecut(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand}]")
	w := r.source("rt/a", true)
	w.beat(1, 0)
	w.write(1, 100_000)
	r.run(time.Second)
	r.lapsed = true
	r.run(time.Second)
	r.Trigger("on_demand")
	r.expect("after the lapse", r.run(time.Second).fragments())
}

func TestAClaimedSizeReservesNothing(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	for seq, size := range []uint32{backlog.MaxSampleSize, backlog.MaxSampleSize + 1} {
		d := rtps.Data{Writer: w.guid.Entity, Seq: int64(seq + 1), Payload: content(1, 1000), FragmentSize: 1000, FirstFragment: 200_000, Fragments: 1, SampleSize: size}
		r.offer(base, d.Append(w.message()))
	}
	if r.run(time.Millisecond); r.store.Used() > 4096 || r.Report().Link.Drops.Limit != 1 {
		t.Errorf("%d bytes in use, %d refused", r.store.Used(), r.Report().Link.Drops.Limit)
	}
}

func TestALateJoinerGetsPiecesOfWhicheverFragmentComes(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	w.beat(1, 1)
	w.ack(base, 1, 1)
	w.writePart(1, 300_000, 3, 3)
	if out := r.run(time.Second); len(out.data()) != 46 || out.largest() > 1472 {
		t.Errorf("%d pieces, in messages of up to %d bytes", len(out.data()), out.largest())
	}
}

// On a link that drops IP fragments, only the short last one has come through.
func TestACycloneReaderWithoutTheFirstFragmentCanBeRecutFor(t *testing.T) {
	r := newRig(t, "interfaces: [{name: eth0, rate: 1gbit, mtu: 1280}]")
	w := r.source("rt/a", true).cyclone()
	w.readers = rtps.VendorCyclone
	w.beat(1, 1)
	w.nack(base, 1, 1, 2, 3)
	w.writePart(1, 100_000, 1, 3)
	out := r.run(time.Second)
	if r.expect("pieces", out.fragments(), 1, 2, 3); out.largest() > 1252 {
		t.Errorf("a message of %d bytes", out.largest())
	}
}

func TestAWriterWithAZeroGUIDIsKeptApartFromOpaqueTraffic(t *testing.T) {
	r := newRig(t, fast)
	r.offer(base, []byte("RTPS and junk"))
	w := r.source("", false)
	w.guid, w.to = rtps.GUID{}, netip.AddrPortFrom(base.Addr(), base.Port()%8)
	w.write(1, 100)
	if out := r.run(time.Second); len(out) != 2 || string(out.to(base)[0].Payload) != "RTPS and junk" || len(out.to(w.to).samples(w)) != 1 {
		t.Errorf("%d packets left", len(out))
	}
}
