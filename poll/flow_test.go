package poll

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

func TestMaxHzOnAJitterySource(t *testing.T) {
	const source, seconds, jitter = 30, 200, 8 * time.Millisecond
	for _, hz := range []float64{0.5, 2, 5, 7, 10, 15, 20, 25, 29, 30, 60} {
		r, random := newRig(t, Rule{MaxHz: hz}), rand.New(rand.NewPCG(1, 2))
		period := time.Duration(float64(time.Second) / hz)
		var passed []time.Duration
		for i := range time.Duration(source * seconds) {
			now := r.now + i*time.Second/source + time.Duration(random.Int64N(int64(2*jitter)))
			open := r.ShutUntil(now, key(laptop, 1), r.rule) <= now
			verdict := r.Admit(now, key(laptop, 1), r.rule)
			if open != (verdict == Pass) || !open && verdict != TooSoon {
				t.Fatalf("max_hz %g: open is %t, and the verdict %d", hz, open, verdict)
			}
			if open {
				passed = append(passed, now)
			}
		}
		if got, want := float64(len(passed))/seconds, min(hz, source); math.Abs(got-want) > want/100 {
			t.Errorf("max_hz %g passed %.2f a second", hz, got)
		}
		// No sample is further ahead of its slot than the source's own spacing makes it.
		least := max(period/2, period-time.Second/source-2*jitter)
		for i := 1; i < len(passed); i++ {
			if gap := passed[i] - passed[i-1]; gap < least {
				t.Fatalf("max_hz %g passed samples %v apart", hz, gap)
			}
		}
	}
}

func TestAPauseEarnsNoBurst(t *testing.T) {
	r := newRig(t, Rule{MaxHz: 5})
	r.expect(key(laptop, 1), 1)
	r.now += time.Minute
	r.expect(key(laptop, 1), 1)
}

func TestSubscribersOnlyLowerTheRate(t *testing.T) {
	for name, c := range map[string]struct {
		rule          Rule
		operator, own Request
		want          int
	}{
		"own every_nth":     {own: Request{EveryNth: 4}, want: 5},
		"own max_hz":        {own: Request{MaxHz: 10}, want: 2},
		"lower every_nth":   {rule: Rule{EveryNth: 2}, own: Request{EveryNth: 5}, want: 4},
		"higher every_nth":  {rule: Rule{EveryNth: 5}, own: Request{EveryNth: 2}, want: 4},
		"lower max_hz":      {rule: Rule{MaxHz: 50}, own: Request{MaxHz: 20}, want: 4},
		"higher max_hz":     {rule: Rule{MaxHz: 20}, own: Request{MaxHz: 50}, want: 4},
		"one for everybody": {operator: Request{MaxHz: 20}, own: Request{MaxHz: 50}, want: 4},
		"both kinds":        {rule: Rule{EveryNth: 2}, own: Request{MaxHz: 25}, want: 5},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.rule)
			c.operator.Op, c.own.Op, c.own.Subscriber = Limit, Limit, laptop
			r.apply(c.operator)
			r.apply(c.own)
			r.expect(key(laptop, 1), c.want)
			r.ask(Restore, laptop, 0)
			if hz, nth := r.Limits(key(laptop, 1), c.rule); hz != c.rule.MaxHz+c.operator.MaxHz || nth != c.rule.EveryNth {
				t.Errorf("after a restore the limits are %g and %d, not the operator's", hz, nth)
			}
		})
	}
}

func TestSkippedSamplesCostNoPoll(t *testing.T) {
	r := newRig(t, Rule{MaxHz: 20, EveryNth: 2})
	r.ask(Set, laptop, 3)
	r.expect(key(laptop, 1), 3)
}

func TestANewLimitAppliesAtOnce(t *testing.T) {
	r := newRig(t, Rule{})
	r.apply(Request{Op: Limit, Subscriber: laptop, MaxHz: 0.001})
	r.expect(key(laptop, 1), 1)
	r.apply(Request{Op: Limit, Subscriber: laptop, MaxHz: 20})
	r.expect(key(laptop, 1), 4)
}
