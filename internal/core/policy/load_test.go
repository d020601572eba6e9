package policy

import (
	"testing"
	"time"
)

func TestAStreamThatHasKeptUpRidesOutAFade(t *testing.T) {
	const period = 100 * ms
	for name, c := range map[string]struct {
		keptUp, idle time.Duration
		size         int
		want         time.Duration // into an outage
	}{
		"new":            {0, 0, 10_000, time.Second},
		"idle till now":  {period, time.Minute, 10_000, time.Second},
		"kept up a bit":  {3 * time.Second, 0, 10_000, 3 * time.Second},
		"kept up long":   {time.Minute, 0, 10_000, longestFade},
		"fills a buffer": {time.Minute, 0, 50_000, 2 * time.Second},
	} {
		var l Load
		var now time.Duration
		for ; now < c.keptUp; now += period {
			l = l.Arrival(now, 0, 0)
		}
		now += c.idle
		var out time.Duration
		for ; !l.Overloaded(); out += period {
			l = l.Arrival(now+out, int(out/period)*c.size, out)
		}
		if (out - c.want).Abs() > 2*period {
			t.Errorf("%s: overloaded after %v, want %v", name, out, c.want)
		}
	}
}
