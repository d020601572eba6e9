package pipeline

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/radio"
)

func (r *rig) reported(ddsName string) status.Topic {
	all := r.Report().Topics
	return all[slices.IndexFunc(all, func(t status.Topic) bool { return t.DDSName == ddsName })]
}

func TestAcknowledgedSamplesAreThoseThatArrived(t *testing.T) {
	outage := radio.Uplink(radio.Config{Rate: 20e6, Delay: 5 * time.Millisecond, Outage: radio.Outage{At: 2 * time.Second, For: 4 * time.Second}})
	for name, c := range map[string]struct {
		link      radio.Link
		load      radio.Load
		rules     string
		tolerance float64 // of the count, where ACKNACKs cannot tell what arrived
	}{
		"clean":         {link: lossy(20e6, 5*time.Millisecond, 0), load: radio.Odometry},
		"thinned":       {link: lossy(20e6, 5*time.Millisecond, 0), load: radio.Odometry, rules: "topics: [{match: '*', every_nth: 3}]"},
		"overloaded":    {link: lossy(5e6, 5*time.Millisecond, 0), load: radio.Load{Size: 40_000, Hz: 50, Reliable: true, Depth: 2}},
		"lossy":         {link: lossy(20e6, 10*time.Millisecond, 0.05), load: radio.Load{Size: 10_000, Hz: 50, Reliable: true}},
		"lossy shallow": {link: lossy(20e6, 25*time.Millisecond, 0.05), load: radio.Load{Size: 10_000, Hz: 50, Reliable: true, Depth: 2}, tolerance: 0.03},
		"outage":        {link: outage, load: radio.Odometry, tolerance: 0.08},
		"kept outage":   {link: outage, load: radio.Load{Size: 200, Hz: 50, Reliable: true}},
	} {
		for vendor, v := range vendors {
			x := newCrossing(t, c.link, 1, c.rules)
			m := x.add(v, v, c.load, 400)
			x.play(15 * time.Second)
			got, arrived := x.reported("rt/0"), float64(len(m.reader.Got))
			acked := float64(got.AcknowledgedSamples)
			t.Logf("%s, %s: %d sent, %.0f arrived, %.0f acknowledged", name, vendor, got.SentSamples, arrived, acked)
			if arrived == 0 || acked < arrived*(1-c.tolerance) || acked > arrived*(1+c.tolerance) || got.Acknowledgements != status.AcksCounted {
				t.Errorf("%s, %s: %.0f arrived, and %.0f are %s", name, vendor, arrived, acked, got.Acknowledgements)
			}
		}
	}
}

func TestEachSubscriberHasItsOwnAcknowledgements(t *testing.T) {
	r := newRig(t, fast)
	r.subscriber(base, true)
	r.subscriber(laptop, true)
	w := r.source("rt/a", true)
	for _, w.to = range []netip.AddrPort{base, laptop, base, laptop} {
		for seq := range int64(5) {
			w.write(seq+1, 100)
		}
		w.beat(1, 5)
		r.run(time.Second)
	}
	w.ack(laptop, 3)
	w.ack(laptop, 5)
	r.run(time.Second)
	got := r.reported("rt/a")
	if a, b := got.Subscribers[0], got.Subscribers[1]; got.AcknowledgedSamples != 4 || a.AcknowledgedSamples != 0 || b.AcknowledgedSamples != 4 ||
		a.SilentSeconds < 4 || b.SilentSeconds != 0 {
		t.Errorf("with one reader silent: %+v", got)
	}
	w.ack(base, 6)
	r.run(time.Second)
	if got = r.reported("rt/a"); got.AcknowledgedSamples != 5 || got.SentSamples != 5 || got.Subscribers[0].AcknowledgedSamples != 5 {
		t.Errorf("in the end: %+v", got)
	}
}

func TestReadersThatAcknowledgeNothingAreSaidTo(t *testing.T) {
	for _, c := range []struct {
		reliable, observe bool
		want              status.Acknowledgements
	}{{false, false, status.AcksBestEffort}, {false, true, status.AcksBestEffort}, {true, true, status.AcksUnseen}} {
		r := newRig(t, fast)
		r.options.Observe = c.observe
		r.subscriber(base, c.reliable)
		r.source("rt/a", true).write(1, 100)
		r.run(time.Second)
		if got := r.reported("rt/a"); got.Acknowledgements != c.want || got.Subscribers[0].Acknowledgements != c.want || got.Idle {
			t.Errorf("%+v: %+v", c, got)
		}
	}
}

func TestASampleThatWasMissedAndGivenUpIsNotAcknowledged(t *testing.T) {
	r := newRig(t, fast)
	r.subscriber(base, true)
	w := r.source("rt/a", true)
	for seq := range int64(3) {
		w.write(seq+1, 100)
	}
	for _, want := range []int{3, 0} {
		if r.run(10 * time.Millisecond); r.reported("rt/a").UnaskedSamples != want {
			t.Errorf("%d are unasked, want %d", r.reported("rt/a").UnaskedSamples, want)
		}
		w.beat(1, 3)
	}
	r.run(10 * time.Millisecond)
	w.ack(base, 2, 2)
	w.beat(3, 3)
	r.run(10 * time.Millisecond)
	w.ack(base, 4)
	r.run(10 * time.Millisecond)
	if got := r.reported("rt/a"); got.SentSamples != 3 || got.AcknowledgedSamples != 2 {
		t.Errorf("%d sent, %d acknowledged", got.SentSamples, got.AcknowledgedSamples)
	}
}
