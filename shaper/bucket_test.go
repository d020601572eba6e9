package shaper_test

import (
	"math"
	"testing"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

const unlimited = shaper.Unlimited

// single returns one flow under one controller, on a link of no limit.
func single(t *testing.T, p shaper.Params) (*sim, *shaper.Controller, *source) {
	s := newSim(t, shaper.Rate{})
	c := s.controller(p)
	return s, c, s.under(c, s.dest())
}

func TestMaxTokensBoundsTheBurst(t *testing.T) {
	s, _, f := single(t, bucket(20, 10, 0, 10*ms))
	s.run(time.Hour)
	f.push(100, 1024)
	want(t, "burst", s.run(0), 20)
}

func TestTokensAreAddedEachPeriod(t *testing.T) {
	s, _, f := single(t, bucket(unlimited, 3, 0, 10*ms))
	f.flood(1024)
	want(t, "at the start", s.run(0), 3)
	want(t, "just before the period", s.run(10*ms-1), 0)
	want(t, "at the period", s.run(1), 3)
	want(t, "ten more periods", s.run(100*ms), 30)
}

func TestUnlimitedAddFillsTheBucket(t *testing.T) {
	s, _, f := single(t, bucket(7, unlimited, 0, time.Second))
	f.push(2, 100)
	s.run(time.Second)
	f.flood(100)
	want(t, "after a refill", s.run(0), 7)
}

func TestLeakTakesFromLeftoversOnly(t *testing.T) {
	s, c, f := single(t, bucket(100, 10, 4, shaper.Infinite))
	f.push(13, 100)
	c.Trigger(0)
	want(t, "a queue that outlasts the tokens", s.run(0), 10)
	c.Trigger(0)
	want(t, "the rest", s.run(0), 3)
	want(t, "10 - 3 - 4 left, spent with no second leak", f.push(2, 100).sim.run(0), 2)
	want(t, "the last token", f.push(9, 100).sim.run(0), 1)
}

func TestUnlimitedLeakMakesALaterSampleWait(t *testing.T) {
	s, _, f := single(t, bucket(10, 10, unlimited, time.Second))
	s.run(ms)
	f.push(1, 100)
	want(t, "before the replenishment", s.run(998*ms), 0)
	want(t, "at it", s.run(ms), 1)
}

func TestReplenishmentCapsBeforeItSendsAndLeaks(t *testing.T) {
	s, c, f := single(t, bucket(5, 8, 1, shaper.Infinite))
	f.push(2, 100)
	c.Trigger(0)
	s.run(0)
	want(t, "min(8, 5) - 2 - 1", f.push(9, 100).sim.run(0), 2)
}

func TestLeakWaitsForASlowLink(t *testing.T) {
	s := newSim(t, bits(100_000))
	c, d := s.controller(bucket(30, 30, unlimited, shaper.Infinite)), s.dest()
	f := s.under(c, d).push(50, 1000)
	c.Trigger(s.now)
	want(t, "first trigger", s.run(time.Minute), 30)
	c.Trigger(s.now)
	s.run(time.Second)
	if c.Tokens(s.now, d) <= 10 {
		t.Fatal("tokens leaked while the queue was draining")
	}
	s.run(time.Minute)
	want(t, "both triggers", f.samples, 50)
	want(t, "tokens left", c.Tokens(s.now, d), 0)
	c.Trigger(s.now)
	want(t, "a sample after a trigger", f.push(1, 100).sim.run(time.Minute), 0)
}

func TestPeriodOfAYear(t *testing.T) {
	s, _, f := single(t, bucket(1, 1, 0, year))
	f.flood(100)
	want(t, "first year", s.run(year-1), 1)
	want(t, "wake", s.Wake(s.now), year)
	want(t, "to the end of the clock", s.run(shaper.Never-1-s.now), 292)
	want(t, "wake at the end", s.Wake(s.now), shaper.Never)
}

func TestLargestValuesDoNotOverflow(t *testing.T) {
	p := bucket(math.MaxInt64, math.MaxInt64, 1, 1)
	p.BytesPerToken = math.MaxInt64
	s := newSim(t, shaper.Rate{BitsPerSecond: math.MaxInt64, PacketsPerSecond: math.MaxInt64})
	c := s.controller(p)
	s.now = 200 * year
	if got := c.Tokens(s.now, nil); got < math.MaxInt64-2 {
		t.Fatalf("tokens: %d", got)
	}
	s.source(s.dest(), shaper.FlowOptions{Controller: c, Priority: math.MinInt, LatencyBudget: shaper.Never}).push(3, math.MaxInt32/4)
	want(t, "packets", s.run(ms), 3)
}

func TestPeriodZeroNeverWaitsOrSpins(t *testing.T) {
	for _, bytesPerToken := range []int64{1024, unlimited} {
		p := bucket(1, 1, unlimited, 0)
		p.BytesPerToken = bytesPerToken
		s, c, f := single(t, p)
		c.Trigger(0)
		f.push(500, 5000)
		want(t, "packets", s.run(0), 500)
		want(t, "wake", s.Wake(0), shaper.Never)
		want(t, "tokens", c.Tokens(0, nil), 1)
	}
}

func TestVeryShortPeriodsShareWakeUps(t *testing.T) {
	s, _, f := single(t, bucket(1000, 1, 0, 10*time.Microsecond))
	f.flood(1024)
	near(t, "packets", s.run(time.Second), 100_000, 0.01)
	near(t, "wake-ups", s.wakes, 1000, 1)
}

func TestInfinitePeriodWaitsForATrigger(t *testing.T) {
	s, c, f := single(t, bucket(unlimited, 4, 0, shaper.Infinite))
	f.flood(1024)
	want(t, "untriggered", s.run(year), 0)
	want(t, "wake", s.Wake(s.now), shaper.Never)
	c.Trigger(s.now)
	want(t, "wake after a trigger", s.Wake(s.now), s.now)
	want(t, "triggered", s.run(year), 4)
}

func TestTriggerLeavesThePeriodAlone(t *testing.T) {
	s, c, f := single(t, bucket(5, 5, 0, time.Second))
	f.flood(1024)
	s.run(300 * ms)
	c.Trigger(s.now)
	want(t, "triggered", s.run(0), 5)
	want(t, "wake", s.Wake(s.now), time.Second)
}

func TestLateTimersLoseNoTokens(t *testing.T) {
	s, _, f := single(t, bucket(10, 10, 0, 10*ms))
	s.late = jitter(9 * ms)
	f.flood(1024)
	want(t, "packets", s.run(10*time.Second-1), 10_000)

	s, _, f = single(t, bucket(30, 10, unlimited, 10*ms))
	f.flood(1024)
	s.now += 25 * ms
	want(t, "two missed periods", s.run(0), 20)
	s.now += time.Second
	want(t, "a stall longer than the cap covers", s.run(0), 30)
}

func TestATokenIsSpentWhole(t *testing.T) {
	s, _, f := single(t, bucket(3, 3, 0, time.Second))
	f.push(10, 50)
	want(t, "packets of 50 bytes", s.run(0), 3)
}

func TestOversizeMessagePaysForItsSize(t *testing.T) {
	for _, added := range []int64{2, unlimited} {
		s, c, f := single(t, bucket(2, added, 0, time.Second))
		f.push(1, 9*1024+1).push(1, 100)
		want(t, "ten tokens' worth from a bucket of two", s.run(0), 1)
		want(t, "tokens of other destinations", c.Tokens(0, nil), 2)
		want(t, "wake", s.Wake(0), 5*time.Second)
		want(t, "after the debt", s.run(5*time.Second), 1)
	}
}

func TestZeroMessageBytesPayNoToken(t *testing.T) {
	s := newSim(t, shaper.Rate{})
	c, d := s.controller(bucket(1, 1, 0, time.Second)), s.dest()
	s.under(c, d).push(1, 100)
	s.Next(0).Took(100)
	s.Sent(0, shaper.Cost{WireBytes: 100})
	want(t, "tokens", c.Tokens(0, d), 1)
}

func TestNextCostsNothingUntilSent(t *testing.T) {
	s, _, f := single(t, bucket(1, 1, 0, time.Second))
	f.Ready(0, 0)
	s.Next(0).Idle(0)
	want(t, "next", s.Next(0), nil)
	want(t, "packets", f.push(2, 100).sim.run(0), 1)
}

func TestWorkedLeak(t *testing.T) {
	s := newSim(t, shaper.Rate{})
	c, d := s.controller(bucket(12, 10, 4, time.Second)), s.dest()
	f := s.under(c, d)
	row := func(wait time.Duration, sent int, left int64) {
		t.Helper()
		want(t, "sent", s.run(wait), sent)
		want(t, "left", c.Tokens(s.now, d), left)
	}
	row(0, 0, 6)
	row(1500*ms, 0, 8)
	f.push(23, 1024)
	row(0, 8, 0)
	row(500*ms, 10, 0)
	row(time.Second, 5, 1)
}
