package pipeline

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// with changes what discovery says of the writer.
func (w *source) with(change func(*discovery.Endpoint)) *source {
	e, _ := w.directory.Writer(w.guid)
	change(&e)
	w.guid = e.GUID
	w.directory.AddWriter(e)
	return w
}

func (w *source) durable() *source { return w.with(func(e *discovery.Endpoint) { e.Durable = true }) }

func (w *source) keyed() *source {
	return w.with(func(e *discovery.Endpoint) { e.GUID.Entity = e.GUID.Entity&^0xff | 2 })
}

// vendorsReader makes discovery know a reader at base, of the given vendor.
func (r *rig) vendorsReader(v rtps.Vendor, reliable bool) rtps.GUID {
	r.entities += 0x100
	guid := rtps.GUID{Prefix: rtps.Prefix{byte(v >> 8), byte(v), byte(r.entities >> 8)}, Entity: 0x104}
	r.directory.AddReader(discovery.Endpoint{GUID: guid, Reliable: reliable, Addr: base.Addr(), Unicast: []netip.AddrPort{base}})
	return guid
}

func span(from, to int64) (seqs []int64) {
	for ; from <= to; from++ {
		seqs = append(seqs, from)
	}
	return seqs
}

func TestABestEffortCycloneReaderHearsOfEachHoleFirst(t *testing.T) {
	for _, size := range []int{100, 1380, 50_000} {
		r := newRig(t, fast+"topics: [{match: /a, every_nth: 3}]")
		reader := r.vendorsReader(rtps.VendorCyclone, false)
		w := r.source("rt/a", true).cyclone()
		var out traffic
		for seq := int64(1); seq <= 7; seq++ {
			w.write(seq, size)
			out = append(out, r.run(100*time.Millisecond)...)
		}
		r.expect("samples", out.samples(w), 1, 4, 7)
		next := int64(1)
		for _, sub := range out.submessages() {
			if g, _ := rtps.ParseGap(sub); sub.Kind == rtps.KindGap && g.Start <= next+1 && (rtps.GUID{Prefix: sub.Dest, Entity: g.Reader}) == reader {
				next = g.Also.Base
			} else if d, _ := rtps.ParseData(sub); (sub.Kind == rtps.KindData || sub.Kind == rtps.KindDataFrag) && d.Seq != next {
				t.Fatalf("%d bytes: sample %d came to a reader that waits for %d", size, d.Seq, next)
			}
		}
	}
}

func TestABurstOutlivesTheWritersHistory(t *testing.T) {
	for _, reliable := range []bool{false, true} {
		r := newRig(t, slow)
		r.subscriber(base, reliable)
		w := r.source("rt/a", reliable).cyclone()
		var out traffic
		// Three seconds of the link at once, and then a trickle.
		for seq := int64(1); seq <= 160; seq++ {
			if w.write(seq, 60_000); reliable {
				w.beat(max(seq-9, 1), seq)
			}
			if seq > 110 {
				out = append(out, r.run(100*time.Millisecond)...)
			}
		}
		r.expect("samples", append(out, r.run(time.Second)...).samples(w), span(1, 160)...)
	}
}

func TestUnderOverloadKeepLastIsFreshAndTheRestIsWhole(t *testing.T) {
	for topic, c := range map[string]struct {
		history rtps.History
		depth   int64
		fresh   bool
	}{
		"rt/stated": {rtps.KeepLast, 1000, true}, "rt/shown": {rtps.HistoryUnstated, 10, true},
		"rt/all": {rtps.HistoryUnstated, 1000, false}, "rr/aReply": {rtps.KeepLast, 10, false},
	} {
		r := newRig(t, slow)
		r.subscriber(base, true)
		w := r.source(topic, true).with(func(e *discovery.Endpoint) { e.History = c.history })
		w.beat(1, 0)
		w.ack(base, 1)
		var out traffic
		for seq := int64(1); seq <= 50; seq++ {
			w.write(seq, 600_000)
			w.beat(max(seq-c.depth+1, 1), seq)
			sent := r.run(100 * time.Millisecond)
			for _, d := range sent.data() {
				if c.fresh && seq > 20 && d.FirstFragment == 1 && d.Seq < seq {
					t.Fatalf("%s: sample %d began to leave after %d was written", topic, d.Seq, seq)
				}
			}
			out = append(out, sent...)
		}
		if got := append(out, r.run(15*time.Second)...).samples(w); len(got) < 19 || !c.fresh && len(got) != 50 || got[len(got)-1] != 50 {
			t.Errorf("%s: sent %v", topic, got)
		}
	}
}

func TestTheWriterSaysWhichHiddenInstancesAreStale(t *testing.T) {
	t.Run("by a GAP", func(t *testing.T) {
		askTheWriter(t, func(w *source) {
			gap := rtps.Gap{Writer: w.guid.Entity, Start: 2, Also: setOf(5)}
			w.offer(base, gap.Append(w.message()))
		})
	})
	t.Run("by resending the others", func(t *testing.T) {
		askTheWriter(t, func(w *source) {
			for _, seq := range []int64{1, 5, 6, 1, 5} {
				w.write(seq, 100)
			}
		})
	})
}

func askTheWriter(t *testing.T, answer func(*source)) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand, keep_latest: 1}]")
	r.subscriber(base, true)
	w := r.source("rt/a", true).keyed()
	w.beat(1, 0)
	w.ack(base, 1)
	for seq := int64(1); seq <= 6; seq++ {
		w.write(seq, 100)
		w.beat(1, seq) // sample 1 is an idle instance's
	}
	if beats := r.run(time.Second).beats(); !slices.ContainsFunc(beats, func(h rtps.Heartbeat) bool { return h.Last == 6 }) {
		t.Fatalf("the reader was not made to ask: %+v", beats)
	}
	w.ack(base, 1, span(1, 6)...)
	answer(w)
	r.run(time.Second)
	r.Trigger("on_demand")
	r.expect("samples", r.run(time.Second).samples(w), 1, 5, 6)
}

func TestTheQueueGoesWithItsLastReader(t *testing.T) {
	r := newRig(t, slow)
	r.subscriber(base, true)
	w := r.source("rt/a", true)
	for seq := int64(1); seq <= 20; seq++ {
		w.write(seq, 300_000)
	}
	r.run(200 * time.Millisecond)
	r.directory.Remove(readerAt(base))
	if out := r.run(5 * time.Second); len(out.data()) > 0 || r.Report().Link.Drops.Unmatched != 19 {
		t.Errorf("%d packets followed, and the drops are %+v", len(out), r.Report().Link.Drops)
	}
}

func TestWritesThatALeavingReaderHadBlockedDoNotQueue(t *testing.T) {
	r := newRig(t, slow)
	r.subscriber(base, true)
	w := r.source("rt/a", true)
	w.write(1, 25_000)
	r.run(5 * time.Second)
	r.directory.Remove(readerAt(base))
	r.run(time.Millisecond)
	for seq := int64(2); seq <= 6; seq++ {
		w.write(seq, 25_000)
	}
	r.expect("samples just after", r.run(5*time.Second).samples(w), 2)
	// By now the writer knows, so these are for a reader that discovery has missed.
	w.write(7, 25_000)
	w.write(8, 25_000)
	r.expect("later samples", r.run(5*time.Second).samples(w), 7, 8)
}

func TestNoGapFollowsEachSampleThatTheWriterGaveUp(t *testing.T) {
	r := newRig(t, "interfaces: [{name: eth0, rate: 3mbit}]\n")
	r.subscriber(base, true)
	w := r.source("rt/a", true)
	for seq := int64(1); seq <= 40; seq++ {
		w.write(seq, 1000)
	}
	gap := rtps.Gap{Writer: w.guid.Entity, Start: 1, Also: setOf(41)}
	w.offer(base, gap.Append(w.message()))
	out := r.run(time.Second)
	r.expect("samples", out.samples(w), span(1, 40)...)
	if gaps := parsed(out, rtps.ParseGap, rtps.KindGap); len(gaps) > 2 {
		t.Errorf("%d GAPs for one of the writer's", len(gaps))
	}
}

func TestAGoodbyeFollowsItsData(t *testing.T) {
	for rule, want := range map[string][]int64{"priority: 1": span(1, 20), "max_hz: 1": {1, 20}, "controller: on_demand": nil} {
		for _, by := range []rtps.EntityID{rtps.PublicationsWriter, rtps.ParticipantsWriter} {
			r := newRig(t, slow+"topics: [{match: /a, "+rule+"}]")
			w := r.source("rt/a", false)
			for seq := int64(1); seq <= 20; seq++ {
				w.write(seq, 100_000)
			}
			gone := w.guid
			if by == rtps.ParticipantsWriter {
				gone.Entity = rtps.EntityParticipant
			}
			goodbye := rtps.Withdrawal(by, 2, gone)
			r.offer(group, goodbye.Append(w.message()))
			out := r.run(5 * time.Second)
			r.expect(rule, out.samples(w), want...)
			if data := out.data(); len(out.to(group)) != 1 || data[len(data)-1].Writer != by {
				t.Errorf("%s: the goodbye did not come last", rule)
			}
		}
	}
}

func TestAPollFetchesTheCurrentValueOfADurableTopic(t *testing.T) {
	for _, op := range []poll.Op{poll.Add, poll.Restore} {
		r := newRig(t, fast+"topics: [{match: /a, polled: true}]")
		r.subscriber(base, true)
		w := r.source("rt/a", true).durable()
		w.write(1, 100_000)
		w.write(2, 100_000)
		w.beat(2, 2)
		out := r.run(2 * time.Minute)
		r.expect("before the poll", out.samples(w))
		if beats := out.beats(); slices.Contains(out.gapped(), 2) || beats[len(beats)-1].Last >= 2 || len(r.shut) > 0 {
			t.Fatalf("GAPs %v, heartbeats %+v, gate %v", out.gapped(), beats, r.shut)
		}
		r.poll(op, base, 1)
		r.expect("after it", r.run(10*time.Millisecond).samples(w), 2)
	}
}

func TestMaxHzEndsOnTheLastValueAndOtherwiseSendsFreshOnes(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, max_hz: 5}]")
	w := r.source("rt/a", true)
	for seq := int64(1); seq <= 33; seq++ {
		w.write(seq, 5000)
		if got := r.run(time.Second / 30).samples(w); len(got) > 0 && got[0] != seq {
			t.Fatalf("sample %d left after %d was written", got[0], seq)
		}
	}
	r.expect("in the end", r.run(time.Second).samples(w), 33)
	if drops := r.Report().Link.Drops; drops.MaxHz != 26 {
		t.Errorf("drops %+v", drops)
	}
}

func TestASkipDoesNotHoldForALaterReader(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, every_nth: 2}]")
	first := r.vendorsReader(rtps.VendorFastDDS, true)
	w := r.source("rt/a", true).durable()
	for seq := int64(1); seq <= 3; seq++ {
		w.write(seq, 100)
	}
	r.expect("the first reader", r.run(time.Second).samples(w), 1, 3)
	r.reload(fast)
	w.write(2, 100)
	r.expect("a resend to it", r.run(time.Second).samples(w))
	r.directory.Remove(first)
	r.vendorsReader(rtps.VendorFastDDS, true)
	for seq := int64(1); seq <= 3; seq++ {
		w.write(seq, 100)
	}
	r.expect("its successor", r.run(time.Second).samples(w), 1, 2, 3)
}

func TestAWriterThatWritesLooksAlive(t *testing.T) {
	for _, rule := range []string{"controller: on_demand", "polled: true", "max_hz: 0.1"} {
		for _, vendor := range []rtps.Vendor{rtps.VendorCyclone, rtps.VendorFastDDS} {
			r := newRig(t, fast+"topics: [{match: /a, "+rule+"}]")
			r.vendorsReader(vendor, false)
			w := r.source("rt/a", false).with(func(e *discovery.Endpoint) { e.ManualLease = time.Second })
			for seq := int64(1); seq <= 10; seq++ {
				w.write(seq, 100)
				out := r.run(500 * time.Millisecond)
				alive := len(out.data()) > 0 || vendor == rtps.VendorCyclone && len(out.beats()) > 0 && out.beats()[0].Liveliness
				if !alive || seq > 1 && len(out.samples(w)) > 0 {
					t.Fatalf("%s, vendor %x, write %d: alive %t, samples %v", rule, vendor, seq, alive, out.samples(w))
				}
			}
			if out := r.run(3 * time.Second); len(out) > 0 {
				t.Errorf("%s: %d packets for a writer that has stopped", rule, len(out))
			}
		}
	}
}

func TestAnAssertionOfLivelinessKeepsItsFlags(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand}]")
	w := r.source("rt/a", true)
	w.write(1, 100)
	w.beat(1, 1)
	r.run(time.Second)
	w.count++
	h := rtps.Heartbeat{Writer: w.guid.Entity, First: 1, Last: 1, Count: w.count, Final: true, Liveliness: true}
	r.offer(base, h.Append(w.message()))
	h.Last = 0
	if got := r.run(time.Millisecond).beats(); !slices.Contains(got, h) {
		t.Errorf("%+v, want %+v", got, h)
	}
}

func TestCopiesLeaveWithTheBatchOfTheirSamples(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand, copies: 2}]")
	w := r.source("rt/a", false)
	w.write(1, 5000)
	w.write(2, 100)
	r.run(time.Second)
	r.Trigger("on_demand")
	r.expect("samples", r.run(time.Second).samples(w), 1, 1, 2, 2)
}

func TestAnUncutTopicLeavesAsItCame(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, cut: false}]")
	for _, w := range []*source{r.source("rt/a", true), r.source("rt/a", true).cyclone()} {
		for seq, size := range map[int64]int{1: 10_000, 2: 100_000} {
			w.write(seq, size)
			out := r.run(time.Second)
			if r.expect("samples", out.samples(w), seq); len(out) != len(w.datagrams(seq, size, 1, size)) {
				t.Errorf("%d bytes left in %d datagrams", size, len(out))
			}
		}
	}
}

func TestGapsGetPastAnUncutTopicUnderOverload(t *testing.T) {
	r := newRig(t, slow+"topics: [{match: /a, cut: false}]")
	r.subscriber(base, true)
	w := r.source("rt/a", true).cyclone()
	var out traffic
	for seq := int64(1); seq <= 400; seq++ {
		w.write(seq, 60_000)
		w.beat(max(seq-9, 1), seq)
		if out = append(out, r.run(12*time.Millisecond)...); seq%10 != 0 {
			continue
		}
		if seq > 200 && (len(out.gapped()) == 0 || len(out.beats()) == 0) {
			t.Fatalf("up to sample %d: GAPs for %v, and %d heartbeats", seq, out.gapped(), len(out.beats()))
		}
		out = nil
	}
}

func TestATurnToMulticastKeepsTheOrderAndLeavesNoStaleQueue(t *testing.T) {
	for size, whole := range map[int]bool{20_000: true, 200_000: false} {
		r := newRig(t, slow)
		r.subscriber(base, false)
		w := r.source("rt/a", false).cyclone()
		var out traffic
		for seq := int64(1); seq <= 130; seq++ {
			if w.write(seq, size); seq == 60 {
				r.subscriber(laptop, false)
				w.to = group
			}
			if seq >= 60 {
				out = append(out, r.run(25*time.Millisecond)...)
			}
		}
		got := append(out, r.run(300*time.Millisecond)...).samples(w)
		if !slices.IsSorted(got) || got[len(got)-1] != 130 || whole && len(got) != 130 {
			t.Errorf("%d bytes: %v", size, got)
		}
	}
}
