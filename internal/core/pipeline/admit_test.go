package pipeline

import (
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

func (r *rig) poll(op poll.Op, subscriber netip.AddrPort, count int64) {
	if err := r.options.Polls.Apply(r.now, poll.Request{Op: op, Topic: "rt/a", Subscriber: subscriber.Addr(), Count: count}); err != nil {
		r.Fatal(err)
	}
}

func TestAPolledSampleCountsOnce(t *testing.T) {
	r := newRig(t, fast)
	w, otherPort := r.source("rt/a", true), netip.AddrPortFrom(base.Addr(), 7413)
	r.poll(poll.Set, base, 2)
	for _, seq := range []int64{1, 1, 2, 3} {
		for _, w.to = range []netip.AddrPort{base, otherPort} {
			w.write(seq, 100_000)
		}
	}
	w.to = base
	w.beat(1, 3)
	out := r.run(time.Second)
	r.expect("one process", out.to(base).samples(w), 1, 2)
	r.expect("another on that host", out.to(otherPort).samples(w), 1, 2)
	r.expect("GAPs", out.gapped(), 3)
	r.expect("the gate is shut from", []int64{r.shut[base.Addr()]}, 3)

	w.nack(base, 2, 5)
	r.expect("a repair", r.run(time.Second).fragments(), 5)
	r.poll(poll.Restore, base, 0)
	if r.run(time.Millisecond); len(r.shut) != 0 {
		t.Error("the gate stays shut")
	}
}

func TestATrimmedSampleIsGappedAndNeverSent(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, polled: true}]")
	w := r.source("rt/a", true)
	w.write(1, 1000)
	r.frames[0].IP = r.frames[0].IP[:28+rtps.HeaderLength+rtps.InfoTimeLength+rtps.DataOverhead]
	w.beat(1, 1)
	r.poll(poll.Set, base, 1) // too late for that one
	w.write(2, 1000)
	out := r.run(time.Second)
	r.expect("GAPs", out.gapped(), 1)
	if data := out.data(); len(data) != 1 || data[0].Seq != 2 {
		t.Errorf("%d samples left", len(data))
	}
}

func TestADisposeIsNeverFiltered(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, polled: true}]")
	w := r.source("rt/a", true)
	w.qos = []byte{0x71, 0, 4, 0, 0, 0, 0, 1, 1, 0, 0, 0}
	w.write(1, 20)
	r.expect("sent", r.run(time.Second).samples(w), 1)
}

func TestASampleThatNeverLeftIsRefunded(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", false)
	r.poll(poll.Set, base, 1)
	w.writePart(1, 100_000, 1, 1)
	r.run(5 * time.Second)
	w.write(2, 100_000)
	w.write(3, 100_000)
	r.expect("sent", r.run(time.Second).samples(w), 2)
}

func TestMulticastBecomesUnicastWhileSubscribersDiffer(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	w.to = group
	r.subscriber(base, true)
	r.subscriber(laptop, true)
	r.poll(poll.Set, base, 1)
	w.write(1, 5000)
	w.write(2, 5000)
	w.beat(1, 2)
	out := r.run(time.Second)
	r.expect("the polling host", out.to(base).samples(w), 1)
	r.expect("its GAPs", out.to(base).gapped(), 2)
	r.expect("the other", out.to(laptop).samples(w), 1, 2)
	if _, shut := r.shut[group.Addr()]; shut || len(out.to(group)) > 0 {
		t.Errorf("the group is shut: %t, and got %d packets", shut, len(out.to(group)))
	}
	r.poll(poll.Restore, base, 0)
	w.write(3, 5000)
	r.expect("the group, after restoring", r.run(time.Second).to(group).samples(w), 3)
}

func TestDataWaitsForItsWritersName(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, polled: true}]")
	polled, free, nameless := r.source("", false), r.source("", false), r.source("", false)
	for _, w := range []*source{polled, free, nameless} {
		w.write(1, 100_000)
	}
	if out := r.run(time.Second); len(out) > 0 {
		t.Fatalf("%d packets left", len(out))
	}
	polled.announce("rt/a", false)
	free.announce("rt/b", false)
	out := r.run(time.Second)
	r.expect("polled", out.samples(polled))
	r.expect("not polled", out.samples(free), 1)
	r.expect("never named", r.run(roster.NameWait).samples(nameless), 1)
}

func TestAPollHoldsForAllOfAReadersAddresses(t *testing.T) {
	r := newRig(t, fast)
	w := r.source("rt/a", true)
	r.subscriber(base, true, laptop)
	r.poll(poll.Set, base, 2)
	for seq := int64(1); seq <= 3; seq++ {
		for _, w.to = range []netip.AddrPort{laptop, base} {
			w.write(seq, 100)
		}
	}
	out := r.run(time.Second)
	r.expect("the address that polled", out.to(base).samples(w), 1, 2)
	r.expect("the other", out.to(laptop).samples(w), 1, 2)
}

func TestSetDropsWhatWasQueuedBefore(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand}]")
	w := r.source("rt/a", false)
	w.write(1, 100)
	r.run(time.Second)
	r.poll(poll.Set, base, 1)
	w.write(2, 100)
	w.write(3, 100)
	r.run(time.Second)
	r.Trigger("on_demand")
	r.expect("sent", r.run(time.Second).samples(w), 2)
}

func TestQueuedMulticastGoesOnlyToThoseWhoDoNotPoll(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, controller: on_demand}]")
	r.subscriber(base, true)
	r.subscriber(laptop, true)
	w := r.source("rt/a", true).cyclone()
	w.to = group
	for seq := int64(1); seq <= 5; seq++ {
		w.write(seq, 100)
	}
	r.run(10 * time.Millisecond)
	r.poll(poll.Set, base, 0)
	r.run(10 * time.Millisecond)
	r.Trigger("on_demand")
	out := r.run(time.Second)
	r.expect("to the host that does not poll", out.to(laptop).samples(w), 1, 2, 3, 4, 5)
	r.expect("to the others", append(out.to(group), out.to(base)...).samples(w))
}

func TestARefundOpensTheGate(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, polled: true}]")
	w := r.source("rt/a", false)
	r.poll(poll.Set, base, 1)
	w.writePart(1, 300_000, 1, 2)
	r.run(3 * time.Second)
	_, left := r.options.Polls.State(poll.Key{Topic: "rt/a", Subscriber: base.Addr(), Publisher: w.guid}, poll.Rule{Polled: true})
	if from, shut := r.shut[base.Addr()]; shut {
		t.Fatalf("counter %d, gate shut from %d", left, from)
	}
}
