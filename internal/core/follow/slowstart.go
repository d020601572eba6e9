package follow

import (
	"time"

	"github.com/shaperd/shaperd/shaper"
)

const (
	// firstBurst is how many bytes leave at once on a path that has proven nothing:
	// under half of a modem's buffer, as the rest follows before any answer can.
	firstBurst = 200_000
	// firstRate, in bit/s, carries as much again in a tenth of a second.
	firstRate = 10 * 8 * firstBurst
	// After that the rate is gain times what answers have proven, or times the recent
	// use. That alone doubles it every 140 ms, so a steady load on a far path soon passes
	// untouched. TCP's 2 overfills a buffer in the three ticks that a queue takes to show.
	gain = 1.5
	// unansweredFor is how long a path is held to this though no probe comes back.
	unansweredFor = time.Second
)

// A slowStart is a token bucket for a path on which no queue has stood yet. A burst
// would otherwise leave at the host's speed, and be lost in a buffer out of sight
// before a probe could tell of it.
type slowStart struct {
	began  time.Duration
	off    bool
	proven int64   // bit/s
	rate   int64   // at which the bucket fills, in bit/s
	spent  float64 // bytes
	at     time.Duration
	empty  bool // it has run out, and is not half full again
}

func newSlowStart(now time.Duration, probes bool) slowStart {
	if !probes {
		return slowStart{began: now - unansweredFor, off: true}
	}
	return slowStart{began: now, at: now, rate: firstRate}
}

// depth lets a burst that a fast path has once carried go at once the next time.
// The probe that proved it may have left up to two ticks after its start.
func (s *slowStart) depth() float64 {
	return max(firstBurst, 2*float64(s.proven)/8*shaper.EstimatorTick.Seconds())
}

// spend reports whether these bytes have changed the limit.
func (s *slowStart) spend(now time.Duration, bytes int) (changed bool) {
	if s.off {
		return false
	}
	s.spent = max(s.spent-float64(s.rate)/8*(now-s.at).Seconds(), 0) + float64(bytes)
	was, depth := s.empty, s.depth()
	s.at, s.empty = now, s.spent >= depth || s.empty && s.spent > depth/2
	return s.empty != was
}

// advance is its part of a tick, and reports whether that has changed the limit.
func (s *slowStart) advance(now time.Duration, e *shaper.Estimator, usage float64) (changed bool) {
	before := s.limit()
	s.spend(now, 0)
	if s.proven = max(s.proven, e.Proven()); e.Capacity() > 0 {
		s.proven = e.Capacity() // for when the estimator has let go of the path again
	}
	s.rate = max(firstRate, int64(gain*max(float64(s.proven), usage)))
	if s.off = e.Capacity() > 0 || e.Signal() != shaper.ProbeSignal && now-s.began >= unansweredFor; s.off {
		s.spent, s.empty = 0, false
	}
	return s.limit() != before
}

// limit returns the rate to keep to, in bit/s, or 0 for none.
func (s *slowStart) limit() int64 {
	if s.empty {
		return s.rate
	}
	return 0
}
