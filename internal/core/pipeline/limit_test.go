package pipeline

import (
	"fmt"
	"math"
	"testing"
	"time"
)

func TestARulesRateHoldsOnTheWireAtAnySampleSize(t *testing.T) {
	for _, c := range []struct{ rate, size, hz int }{{64e3, 60, 200}, {300e3, 900, 100}, {2e6, 40_000, 30}, {90e6, 900_000, 30}} {
		r := newRig(t, fast+fmt.Sprintf("topics: [{match: /cam/*, rate: %dbit}]", c.rate))
		r.subscriber(base, false)
		left, right, odom := r.source("rt/cam/left", false), r.source("rt/cam/right", false), r.source("rt/odom", false)
		seq := int64(0)
		play := func(seconds int) (bits float64) {
			before := r.destination(base).SentBytes
			for range seconds * c.hz {
				seq++
				left.write(seq, c.size)
				right.write(seq, c.size)
				r.run(time.Second / time.Duration(c.hz))
			}
			return 8 * float64(r.destination(base).SentBytes-before) / float64(seconds)
		}
		left.write(1, c.size)
		seq++
		r.run(time.Second)
		play(3)
		if got := play(5); math.Abs(got/float64(c.rate)-1) > 0.04 {
			t.Errorf("%+v: %.0f bit/s", c, got)
		}
		for _, topic := range r.Report().Topics {
			if topic.QueueDelaySeconds > 1 || topic.SentSamples == 0 {
				t.Errorf("%+v: %s is stale or starved: %+v", c, topic.Name, topic.Traffic)
			}
		}
		odom.write(1, 200)
		r.expect("a topic of no rule", r.run(time.Millisecond).samples(odom), 1)

		r.reload(fast)
		if got := play(1); got < 2*float64(c.rate) {
			t.Errorf("%+v: %.0f bit/s once the rule has gone", c, got)
		}
	}
}

func TestCopiesCountTowardARulesRate(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, rate: 1mbit, copies: 3}]")
	r.subscriber(base, false)
	w := r.source("rt/a", false)
	w.write(1, 100_000)
	r.run(time.Second)
	if sent := r.destination(base).SentBytes; sent < 120_000 || sent > 130_000 {
		t.Errorf("%d bytes left in a second", sent)
	}
}
