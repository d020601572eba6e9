package pipeline

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/roster"
)

func TestTheNewestImageWinsAndOdometryDoesNotWait(t *testing.T) {
	const period = time.Second / 30
	for _, reliable := range []bool{false, true} {
		r := newRig(t, slow)
		camera, odometry := r.source("rt/image", reliable), r.source("rt/odom", false)
		var all traffic
		for seq := int64(1); seq <= 90; seq++ {
			camera.write(seq, 300_000)
			if reliable {
				camera.beat(seq, seq)
			}
			odometry.write(seq, 200)
			out := r.run(2 * time.Millisecond)
			r.expect("odometry within 2 ms", out.samples(odometry), seq)
			out = append(out, r.run(period-2*time.Millisecond)...)
			for _, d := range out.data() {
				// For its first second, overload looks like a burst.
				if d.FirstFragment == 1 && d.Seq < seq-1 && seq > 35 {
					t.Fatalf("image %d began to leave when %d had been written", d.Seq, seq)
				}
			}
			all = append(all, out...)
		}
		all = append(all, r.run(time.Second)...)
		got := all.samples(camera)
		if len(got) < 22 || len(got)+int(r.Report().Link.Drops.Superseded) != 90 || reliable && len(got)+len(all.gapped()) != 90 {
			t.Errorf("reliable %t: sent %v, GAPs for %v", reliable, got, all.gapped())
		}
	}
}

func TestAShortBurstIsKept(t *testing.T) {
	r := newRig(t, slow)
	w := r.source("rt/a", false)
	for seq := range int64(20) {
		w.write(seq+1, 20_000)
	}
	if got := r.run(time.Second).samples(w); len(got) != 20 {
		t.Errorf("sent %v", got)
	}
}

func TestAReliableWritersHistoryIsNeverShed(t *testing.T) {
	r := newRig(t, slow)
	w := r.source("rt/a", true)
	for seq := range int64(20) {
		w.write(seq+1, 300_000)
		w.beat(1, seq+1)
	}
	if got := r.run(5 * time.Second).samples(w); len(got) != 20 || !slices.IsSorted(got) {
		t.Errorf("sent %v", got)
	}
}

func TestKeepLatestIsForEachInstance(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand, keep_latest: 2}]")
	w := r.source("rt/a", true)
	for i, key := range []byte{1, 2, 2, 2, 2, 1} {
		w.qos = append(append([]byte{0x70, 0, 16, 0, key}, make([]byte, 15)...), 1, 0, 0, 0)
		w.write(int64(i+1), 100)
	}
	r.expect("GAPs ahead of data", r.run(time.Second).gapped())
	r.Trigger("on_demand")
	out := r.run(time.Second)
	r.expect("samples", out.samples(w), 1, 4, 5, 6)
	r.expect("GAPs", out.gapped(), 2, 3)

	w.ack(base, 2, 2)
	r.expect("a GAP again on a NACK", r.run(time.Second).gapped(), 2)
}

func TestMaxAgeDropsBehindAClosedController(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand, max_age: 1s}]")
	w := r.source("rt/a", true)
	w.write(1, 100)
	w.beat(1, 1)
	r.expect("GAPs in time", r.run(999*time.Millisecond).gapped())
	r.expect("GAPs after it", r.run(2*time.Millisecond).gapped(), 1)
}

func TestAFloodCannotTakeAnothersMemory(t *testing.T) {
	r := newRig(t, fast+"limits: {memory: 4MiB}\ndestinations: [{match: 0.0.0.0/0, controller: on_demand}]")
	modest, reliable, flood := r.source("rt/modest", false), r.source("rt/reliable", true), r.source("rt/flood", false)
	dead := make([]*source, 50)
	for i := range dead {
		dead[i] = r.source("rt/dead", false)
		dead[i].to = netip.MustParseAddrPort("192.0.2.99:7411")
	}
	for seq := int64(1); seq <= 20; seq++ {
		modest.write(seq, 10_000)
		reliable.write(seq, 300_000)
		flood.write(seq, 300_000)
		for _, w := range dead {
			w.write(seq, 8000)
		}
		if r.run(10 * time.Millisecond); r.store.Used() > 4<<20 {
			t.Fatalf("%d bytes in use", r.store.Used())
		}
	}
	r.Trigger("on_demand")
	out := r.run(time.Second)
	if got := out.samples(modest); len(got) != 20 {
		t.Errorf("the modest topic kept %v", got)
	}
	if got := out.samples(flood); !slices.Contains(got, 20) && !slices.Contains(got, 19) {
		t.Errorf("the best-effort flood kept %v, not its newest", got)
	}
	if got := out.samples(reliable); !slices.Contains(got, 1) || len(out.gapped()) > 0 {
		t.Errorf("the reliable flood kept %v, with GAPs for %v", got, out.gapped())
	}
}

func TestIdleStateIsForgotten(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	w.write(1, 100_000)
	w.beat(1, 1)
	w.ack(base, 1)
	r.run(roster.OutageTime + 3*roster.IdleTime)
	r.expectForgotten("when idle")
}

func TestKeepLatestIsExactOnALongQueue(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand, keep_latest: 50}]")
	w := r.source("rt/a", false)
	for seq := int64(1); seq <= 200; seq++ {
		w.write(seq, 100)
		r.run(time.Millisecond)
	}
	r.Trigger("on_demand")
	if got := r.run(time.Second).samples(w); len(got) != 50 {
		t.Fatal(len(got), "left")
	}
}
