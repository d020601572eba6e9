package shaper_test

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

func batches(most, added, leaked int64, period time.Duration) shaper.Params {
	p := bucket(most, added, leaked, period)
	p.BytesPerToken = unlimited
	return p
}

func TestOneTokenReleasesOneDestination(t *testing.T) {
	p := batches(1, 1, 0, shaper.Infinite)
	p.Scope = shaper.Shared
	s := newSim(t, shaper.Rate{})
	c, first, second := s.controller(p), s.dest(), s.dest()
	s.under(c, first).push(3, 60_000)
	s.under(c, second).push(2, 100)
	s.under(c, first).push(1, 100)
	c.Trigger(0)
	s.run(ms)
	want(t, "first token", s.order(), "acaa")
	c.Trigger(s.now)
	s.run(ms)
	want(t, "second token", s.order(), "acaabb")
}

func TestFlowsReadyTogetherShareABatchToken(t *testing.T) {
	s := newSim(t, shaper.Rate{})
	c, d := s.controller(batches(2, 2, 0, time.Second)), s.dest()
	s.under(c, d).push(5, 50)
	s.under(c, d).push(5, 50)
	want(t, "packets", s.run(0), 10)
	want(t, "tokens", c.Tokens(0, d), 1)
}

func TestDefaultLimitsNothing(t *testing.T) {
	s, c, f := single(t, builtin(t, "default"))
	for range 5 {
		want(t, "packets", f.push(1000, 60_000).sim.run(0), 1000)
		want(t, "released", f.Released(), shaper.Never)
		s.run(300 * ms)
	}
	want(t, "tokens", c.Tokens(s.now, nil), unlimited)
	want(t, "wake-ups", s.wakes, 0)
}

func TestFixedRateSendsOnceASecond(t *testing.T) {
	s, _, f := single(t, builtin(t, "fixed_rate"))
	for range 30 {
		s.run(50 * ms)
		f.push(1, 5000)
		s.run(50 * ms)
	}
	want(t, "packets", len(s.sent), 30)
	for i, p := range s.sent {
		want(t, "time", p.at, time.Duration(i/10+1)*time.Second)
	}
}

func TestOnDemandReleasesWhatWasQueuedAtTheTrigger(t *testing.T) {
	s := newSim(t, bits(100_000))
	c := s.controller(builtin(t, "on_demand"))
	f := s.under(c, s.dest()).push(20, 1000)
	want(t, "closed", s.run(time.Minute), 0)
	c.Trigger(s.now)
	s.run(100 * ms)
	f.push(5, 1000) // while the link is still sending the twenty
	s.run(time.Minute)
	want(t, "samples", f.samples, 20)
	want(t, "wake", s.Wake(s.now), shaper.Never)
}

func TestTriggerReachesBehindAnUnfinishedBatch(t *testing.T) {
	s := newSim(t, bits(100_000))
	c := s.controller(builtin(t, "on_demand"))
	f := s.under(c, s.dest()).push(20, 1000)
	c.Trigger(s.now)
	s.run(100 * ms)
	f.push(5, 1000)
	c.Trigger(s.now)
	s.run(100 * ms)
	f.push(7, 1000)
	s.run(time.Minute)
	want(t, "samples", f.samples, 25)
}

func TestLateTimerDoesNotWidenABatch(t *testing.T) {
	s, _, f := single(t, builtin(t, "fixed_rate"))
	s.run(ms)
	f.push(2, 100)
	s.now = 1200 * ms
	f.push(3, 100)
	want(t, "packets", s.run(0), 2)
	want(t, "wake", s.Wake(s.now), 2*time.Second)
}

func TestAnOldSampleQueuedAgainNeedsANewToken(t *testing.T) {
	s, c, f := single(t, builtin(t, "on_demand"))
	f.push(1, 100)
	s.run(ms)
	c.Trigger(s.now)
	s.run(ms)
	f.Ready(s.now, 0) // as for a repair
	want(t, "next", s.Next(s.now), nil)
}
