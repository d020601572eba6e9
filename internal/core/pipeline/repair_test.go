package pipeline

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/rtps"
)

const slow = "interfaces: [{name: eth0, rate: 19mbit}]\n"

func TestALostFragmentCostsOneFragment(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	w.write(1, 1_000_000)
	w.beat(1, 1)
	r.run(50 * time.Millisecond)
	w.nack(base, 1, 7, 100)
	w.writePart(1, 1_000_000, 1, 3) // the writer's own answer
	r.expect("repairs", r.run(50*time.Millisecond).fragments(), 7, 100)

	w.ack(base, 2)
	if r.run(time.Millisecond); r.store.Used() != store.SampleCost {
		t.Errorf("%d bytes are in use after the acknowledgement", r.store.Used())
	}
	if r.run(2 * store.StragglerTime); len(r.cuts) != 0 || r.store.Used() != 0 {
		t.Errorf("%d cuts and %d bytes stay", len(r.cuts), r.store.Used())
	}
}

func TestFragmentsUnderWayAreNotTakenForLost(t *testing.T) {
	r := newRig(t, slow)
	w := r.source("rt/a", true)
	w.write(1, 300_000)
	left := int64(len(r.run(30 * time.Millisecond).fragments()))
	w.nack(base, 1, append([]int64{5}, span(left-3, left+20)...)...)
	again := slices.DeleteFunc(r.run(50*time.Millisecond).fragments(), func(n int64) bool { return n > left })
	r.expect("repairs", again, 5)
}

func TestOnAMissTheWriterSuppliesTheBytes(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	w.write(1, 1_000_000)
	w.beat(1, 1)
	r.run(time.Second)
	r.store.Evict(r.now)
	// Fragment 47 of 1388 bytes straddles the writer's first and second.
	w.nack(base, 1, 47)
	r.expect("without the bytes", r.run(time.Millisecond).fragments())
	w.writePart(1, 1_000_000, 1, 2)
	r.expect("with them", r.run(time.Millisecond).fragments(), 47)
}

func TestRedundancyFollowsLoss(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	w.write(1, 300_000)
	r.run(50 * time.Millisecond)
	var missing []int64
	for n := int64(1); n < 200; n += 5 {
		missing = append(missing, n)
	}
	w.nack(base, 1, missing...)
	if got := r.run(50 * time.Millisecond).fragments(); len(got) != 2*len(missing) {
		t.Errorf("%d repairs for %d fragments lost at 20%%", len(got), len(missing))
	}
}

func TestHeartbeatsNeverRunAheadOfData(t *testing.T) {
	r := newRig(t, slow)
	w := r.source("rt/a", true)
	w.beat(1, 0)
	for seq := int64(1); seq <= 5; seq++ {
		for n := 1; n <= 5; n++ {
			w.writePart(seq, 300_000, n, n)
			w.beat(1, seq)
		}
	}
	w.write(4, 300_000) // a retransmission of what is still queued
	out := r.run(2 * time.Second)
	r.expect("samples", out.samples(w), 1, 2, 3, 4, 5)
	var last rtps.Heartbeat
	for i := range out {
		for _, h := range out[i : i+1].beats() {
			if left := int64(len(out[:i+1].samples(w))); h.Last > left || h.Count <= last.Count || h.Count > w.count {
				t.Fatalf("%+v after %+v, with %d samples sent and the writer at count %d", h, last, left, w.count)
			}
			last = h
		}
	}
	if last.Last != 5 || len(out.data()) != 5*217 || r.Report().Link.Drops.Duplicate != 5 {
		t.Errorf("last %+v, %d fragments, %d duplicates", last, len(out.data()), r.Report().Link.Drops.Duplicate)
	}
}

func TestHeldSamplesOutliveTheWritersHistory(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand}]")
	w := r.source("rt/a", true)
	for seq := int64(1); seq <= 3; seq++ {
		w.write(seq, 100)
		w.beat(seq, seq)
	}
	gap := rtps.Gap{Writer: w.guid.Entity, Start: 1, Also: setOf(3)}
	r.offer(base, gap.Append(w.message()))
	held := r.run(time.Minute)
	if beats := held.beats(); len(beats) == 0 || beats[0].First != 1 || beats[0].Last != 0 || len(held.gapped()) > 0 {
		t.Fatalf("while held: %+v, GAP %v", beats, held.gapped())
	}
	r.Trigger("on_demand")
	r.expect("after the trigger", r.run(time.Second).samples(w), 1, 2, 3)
}

func TestMulticastIsRepairedByUnicast(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true).cyclone()
	w.beat(1, 0)
	w.to = group
	w.write(1, 1_000_000)
	r.run(50 * time.Millisecond)
	w.to = base
	w.nack(base, 1, 9)
	w.writePart(1, 1_000_000, 9, 9)
	out := r.run(50 * time.Millisecond)
	r.expect("to the reader", out.to(base).fragments(), 9)
	r.expect("to the group", out.to(group).fragments())
}

func TestAMulticastSampleIsRepairedAsOftenAsItIsAskedFor(t *testing.T) {
	for _, evicted := range []bool{false, true} {
		r := newRig(t, fast)
		w := r.source("rt/a", true).cyclone()
		w.beat(1, 0)
		w.to = group
		w.write(1, 6000)
		w.beat(1, 1)
		w.to = base
		for round := range 3 {
			if r.run(300 * time.Millisecond); evicted {
				r.store.Evict(r.now)
			}
			w.ack(base, 1, 1)
			w.write(1, 6000)
			r.expect(fmt.Sprint("round ", round, ", evicted ", evicted), r.run(10*time.Millisecond).to(base).samples(w), 1)
		}
	}
}

func TestACleanStopWaitsForRecutSamples(t *testing.T) {
	for _, acked := range []bool{true, false} {
		r := newRig(t, slow+"topics: [{match: /held, controller: on_demand}]")
		w, held := r.source("rt/a", true), r.source("rt/held", false)
		w.write(1, 300_000)
		w.beat(1, 1)
		held.write(1, 100)
		r.run(time.Second)
		if acked {
			w.ack(base, 2)
		}
		r.sent = nil
		start := r.now
		if unfinished := r.drain(); unfinished == acked || r.now-start > ackBound+flushBound || acked && r.now-start > time.Second {
			t.Errorf("acknowledged %t: unfinished %t after %v", acked, unfinished, r.now-start)
		}
		r.expect("flushed", traffic(r.sent).samples(held), 1)
	}
}

func TestLongRunsOfLossSlowAFastLinkAndAreNotSentTwice(t *testing.T) {
	for config, want := range map[string]int64{fast: 800e6, slow: 19e6} {
		r := newRig(t, config)
		w := r.source("rt/a", true)
		w.write(1, 300_000)
		r.run(200 * time.Millisecond)
		var missing []int64
		for n := int64(100); n < 200; n++ {
			missing = append(missing, n)
		}
		w.nack(base, 1, missing...)
		r.expect("repairs", r.run(200*time.Millisecond).fragments(), missing...)
		r.expect("the rate", []int64{int64(r.destination(base).Rate.BitsPerSecond)}, want)

		for seq := range int64(30) {
			w.write(seq+2, 300_000)
		}
		r.run(5 * time.Second)
		r.expect("the rate after clean samples", []int64{int64(r.destination(base).Rate.BitsPerSecond)}, r.settings.Interface.Rate)
	}
}

func TestASlowdownEndsWithTime(t *testing.T) {
	r := newRig(t, fast)
	w, video := r.source("rt/a", true), r.source("rt/v", false)
	w.write(1, 300_000)
	r.run(50 * time.Millisecond)
	w.nack(base, 1, 1, 2, 3, 4, 5, 6, 7, 8)
	r.run(50 * time.Millisecond)
	w.ack(base, 2)
	for seq := int64(1); seq < 30; seq++ {
		video.write(seq, 100_000)
		r.run(2 * time.Second)
	}
	if rate := int64(r.destination(base).Rate.BitsPerSecond); rate < 1e9 {
		t.Fatalf("still %d bit/s after a minute", rate)
	}
}

func TestRedundancyFollowsMulticastLossToo(t *testing.T) {
	r := newRig(t, fast)
	r.subscriber(base, true)
	w := r.source("rt/a", true)
	w.beat(1, 0)
	w.to = group
	w.write(1, 300_000)
	r.run(50 * time.Millisecond)
	var missing []int64
	for n := int64(1); n < 200; n += 5 {
		missing = append(missing, n)
	}
	w.nack(base, 1, missing...)
	if got := r.run(50 * time.Millisecond).fragments(); len(got) != 2*len(missing) {
		t.Errorf("%d repairs for %d lost; loss %v", len(got), len(missing), r.destination(base).Loss)
	}
}

// A link looks clean until a reader reports a loss, and it reports none if the
// heartbeat was lost as well.
func TestAnUnansweredHeartbeatIsRepeatedOnACleanLink(t *testing.T) {
	for acked, want := range map[bool]int{true: 0, false: 4} {
		r := newRig(t, fast)
		r.subscriber(base, true)
		w := r.source("rt/a", true)
		w.beat(1, 0)
		r.run(time.Millisecond)
		w.ack(base, 1)
		w.write(1, 300_000)
		for range 10 {
			w.beat(1, 1)
		}
		if first := r.run(50 * time.Millisecond).beats(); len(first) != 1 {
			t.Fatalf("%d heartbeats before an answer was due", len(first))
		}
		if acked {
			w.ack(base, 2)
		}
		out := r.run(2 * time.Second)
		if len(out.beats()) != want || len(out.data()) > 0 {
			t.Errorf("acknowledged %t: %d more heartbeats, want %d; %d fragments", acked, len(out.beats()), want, len(out.data()))
		}
		for _, h := range out.beats() {
			if h.Last != 1 || h.Final || h.Count > w.count {
				t.Errorf("%+v, with the writer at count %d", h, w.count)
			}
		}
	}
}
