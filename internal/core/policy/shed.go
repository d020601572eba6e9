package policy

import (
	"math/bits"
	"time"
)

// A Sample is what policy sees of one that is queued.
type Sample struct {
	Seq      int64
	Arrived  time.Duration
	Instance [16]byte // the key hash, if keys are shown
	// Fixed says that it has begun to leave, or is a dispose or an unregister.
	Fixed bool
	// Whole says that all of it has come, so that it can replace an older one.
	Whole bool
	// Abandoned says that the writer's history has given it up.
	Abandoned bool
	// Fate is the result.
	Fate Fate
}

// A Fate is whether a sample stays queued and, if not, why.
type Fate uint8

// The fates.
const (
	Keep       Fate = iota
	Superseded      // by a newer one
	BeyondKeepLatest
	BeyondMaxAge
)

// A Queue is the samples that wait on a stream, oldest first, and its state.
type Queue struct {
	Samples []Sample
	// Overloaded is Load.Overloaded of a stream that only the link holds back.
	Overloaded bool
	// Round is the last result of RoundEnd.
	Round int64
}

// together is the span within which samples count as one write: all the keys of
// a topic, or all the transforms of a tick. It is below a camera's period.
const together = 20 * time.Millisecond

// Shed sets the fate of each sample in a queue.
func Shed(now time.Duration, c Contract, r Rule, q Queue) {
	var newer successors
	for i := len(q.Samples) - 1; i >= 0; i-- {
		s := &q.Samples[i]
		if s.Fate = Keep; s.Fixed {
			continue
		}
		n := newer.of(c, s)
		switch {
		case r.MaxAge > 0 && now-s.Arrived >= r.MaxAge && (!c.Durable || c.replaced(s, n, 1)):
			s.Fate = BeyondMaxAge
		case s.Seq <= q.Round && c.severalInstances():
		case r.KeepLatest > 0 && c.replaced(s, n, r.KeepLatest):
			s.Fate = BeyondKeepLatest
		case q.Overloaded && c.stale(now, s, n, q.Round):
			s.Fate = Superseded
		}
	}
}

// Expiry returns the age at which a sample is dropped whatever else waits, or 0.
func (c Contract) Expiry(r Rule) time.Duration {
	if c.Durable {
		return 0
	}
	return r.MaxAge
}

// maxDeferred is as many samples as one ACKNACK can ask a writer about.
const maxDeferred = 256

// Prune sets the fate of samples that a filter has deferred. Only those that may
// be a last value stay: of a durable topic each instance's, of any other the newest.
func Prune(c Contract, samples []Sample) {
	if !c.Durable {
		c.Keys = Unkeyed
	}
	var newer successors
	for i := len(samples) - 1; i >= 0; i-- {
		s := &samples[i]
		if s.Fate = Keep; !s.Fixed && (c.replaced(s, newer.of(c, s), 1) || len(samples)-i > maxDeferred) {
			s.Fate = Superseded
		}
	}
}

// RoundEnd returns the last sample that is sent whatever comes later, once the
// first of these has begun to leave. Without rounds, instances that are written
// last would always be replaced before their turn.
func RoundEnd(c Contract, samples []Sample) int64 {
	end := samples[0].Seq
	for i := range samples {
		if s := &samples[i]; c.Keys == KeysShown || c.severalInstances() && s.Arrived-samples[0].Arrived < together {
			end = s.Seq
		}
	}
	return end
}

func (c Contract) severalInstances() bool { return c.Keys != Unkeyed || c.Topic == Events }

// replaced reports whether at least n newer values of the sample's instance wait.
// Where keys are hidden, each write is taken to hold every instance, and a
// reliable reader also gets whatever the writer still has.
func (c Contract) replaced(s *Sample, newer count, n int) bool {
	if c.Keys != KeysHidden {
		return newer.values >= n
	}
	if c.Delivery == Reliable && c.History != KeepAll {
		return s.Abandoned && newer.values >= n
	}
	return newer.writes >= n
}

// stale reports whether lasting overload costs the sample.
func (c Contract) stale(now time.Duration, s *Sample, newer count, round int64) bool {
	// The last write stays whole, or the link would idle until the next.
	if c.Topic == Service || c.Topic == Discovery || newer.writes == 0 {
		return false
	}
	anonymous := c.Keys == KeysHidden || c.Topic == Events
	switch {
	case c.Delivery == BestEffort && anonymous:
		// Instances that are written in turn must not fall into step with the
		// drops, so now and then one more write stays.
		return newer.writes > int(coin(round))
	case c.Delivery == BestEffort, c.History == KeepLast && c.Topic == State && !anonymous:
		return newer.values > 0
	case c.Lifespan > 0 && now-s.Arrived > c.Lifespan/2:
		// Sent oldest first, each sample would expire on the way.
		return !c.Durable || c.replaced(s, newer, 1)
	}
	return s.Abandoned && c.History != KeepAll
}

// coin is 0 or 1, with no pattern over evenly spaced numbers.
func coin(n int64) uint64 {
	const golden = 0x9e3779b97f4a7c15 // 2⁶⁴/φ, as in Fibonacci hashing
	hi, lo := bits.Mul64(uint64(n)*golden, uint64(n)^golden)
	return (hi ^ lo) >> 63
}

// A count is how much waits behind a sample, and is whole.
type count struct {
	values int // samples of its instance, or of any if keys are hidden
	writes int // groups of samples that were written together, its own apart
}

// successors counts as a queue is walked from its newest sample back.
type successors struct {
	values    int
	instances map[[16]byte]int
	writes    int
	written   time.Duration // when the latest sample of the write being walked came
}

func (w *successors) of(c Contract, s *Sample) count {
	if w.values == 0 {
		w.written = s.Arrived
	} else if w.written-s.Arrived >= together {
		w.writes, w.written = w.writes+1, s.Arrived
	}
	n := count{w.values, w.writes}
	if c.Keys == KeysShown {
		n.values = w.instances[s.Instance]
	}
	if !s.Whole {
		return n
	}
	if w.values++; c.Keys == KeysShown {
		if w.instances == nil {
			w.instances = map[[16]byte]int{}
		}
		w.instances[s.Instance]++
	}
	return n
}
