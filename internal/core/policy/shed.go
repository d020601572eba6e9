package policy

import (
	"cmp"
	"math"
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
	// Passed counts the older values of its instance that were dropped since one
	// was sent. Shed raises it.
	Passed int
	// Fate is the result.
	Fate Fate

	foremost bool // no older sample of its instance is queued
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
	// Load is that of a stream that only the link holds back, and else zero.
	Load Load
	// Round is the last result of RoundEnd.
	Round int64
	// SentAt is when a sample last began to leave.
	SentAt time.Duration
	// Stride is that of the rounds so far.
	Stride Stride
}

// A Stride is how many samples apart a stream's rounds have lately been.
type Stride struct{ samples, repeats int64 }

// Next returns the stride after a round that ends so many samples after the last.
func (s Stride) Next(samples int64) Stride {
	if samples != s.samples {
		return Stride{samples: samples}
	}
	return Stride{samples, s.repeats + 1}
}

// inStep reports whether the same samples of each cycle may be the ones dropped.
// Unless the link is at a whole fraction of the load, a stride soon changes. The
// answer is dithered, or the shifts that follow from it would be in step too.
func (s Stride) inStep(round int64) bool {
	return s.samples > 1 && s.repeats >= int64(3+dither(-round))
}

// together is the span within which samples count as one write: all the keys of
// a topic, or all the transforms of a tick. It is below a camera's period.
const together = 20 * time.Millisecond

// Shed sets the fate of each sample in a queue.
func Shed(now time.Duration, c Contract, r Rule, q Queue) {
	newer := successors{span: q.Load.oneWrite()}
	starving := -1
	if c.Keys == KeysShown {
		starving = mostPassed(q.Samples)
	}
	for i := len(q.Samples) - 1; i >= 0; i-- {
		s := &q.Samples[i]
		if s.Fate = Keep; s.Fixed {
			continue
		}
		// While the stream moves, instances that are written last would always be
		// replaced before their turn. The one that has missed most turns is spared.
		n, overtaken := newer.of(c, s), s.foremost && q.SentAt > s.Arrived
		switch {
		case r.MaxAge > 0 && now-s.Arrived >= r.MaxAge && (!c.Durable || c.replaced(s, n, 1)):
			s.Fate = BeyondMaxAge
		case c.Lifespan > 0 && now-s.Arrived > c.Lifespan && n.writes > 0:
			s.Fate = Superseded // it has expired, and holds up samples that have not
		case s.Seq <= q.Round, overtaken && s.Passed == starving:
		case r.KeepLatest > 0 && c.replaced(s, n, r.KeepLatest):
			s.Fate = BeyondKeepLatest
		case q.Load.Overloaded() && c.stale(now, s, n, &q):
			s.Fate = Superseded
		}
		if s.Fate != Keep && overtaken && n.next != nil {
			n.next.Passed = max(n.next.Passed, s.Passed+1)
		}
	}
}

// unfair is how many more turns than another an instance must have missed to be
// spared. Under overload each misses one now and then, and a spared sample is stale.
const unfair = 2

// mostPassed returns the highest count of missed turns, or -1 if that is not unfair.
func mostPassed(samples []Sample) int {
	var most *Sample
	seen := map[[16]byte]bool{}
	for i := range samples {
		s := &samples[i]
		s.foremost, seen[s.Instance] = !seen[s.Instance], true
		if s.foremost && !s.Fixed && (most == nil || s.Passed > most.Passed) {
			most = s
		}
	}
	for i := range samples {
		if s := &samples[i]; most != nil && s.foremost && s.Passed+unfair <= most.Passed {
			return most.Passed
		}
	}
	return -1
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
	newer := successors{span: together}
	for i := len(samples) - 1; i >= 0; i-- {
		s := &samples[i]
		if s.Fate = Keep; !s.Fixed && (c.replaced(s, newer.of(c, s), 1) || len(samples)-i > maxDeferred) {
			s.Fate = Superseded
		}
	}
}

// RoundEnd returns the last sample that is sent whatever comes later, once the
// first of these has begun to leave. Where instances cannot be told apart, a write
// is finished as a sample is, so that its last instances get their turn too.
func RoundEnd(c Contract, samples []Sample) (end int64) {
	for i := 0; c.Anonymous() && i < len(samples) && samples[i].Arrived-samples[0].Arrived < together; i++ {
		end = samples[i].Seq
	}
	return end
}

// Anonymous reports whether samples may be about different things that do not show.
func (c Contract) Anonymous() bool { return c.Keys == KeysHidden || c.Topic == Events }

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
func (c Contract) stale(now time.Duration, s *Sample, newer count, q *Queue) bool {
	// The last write stays whole, or the link would idle until the next.
	if c.Topic == Service || c.Topic == Discovery || newer.writes == 0 {
		return false
	}
	// Samples that expire are lost whatever the history. Sent oldest first, each
	// would expire on the way.
	expiring := c.Lifespan > 0 && (q.Load.losing || now-s.Arrived > c.Lifespan/2)
	switch {
	case !c.Anonymous() && (c.Delivery == BestEffort || expiring || c.History == KeepLast && c.Topic == State):
		return newer.values > 0
	case c.Delivery == BestEffort, expiring && !c.Durable:
		spared := dither(q.Round)
		return newer.writes > min(spared, 1) && newer.values > spared // one write of many samples is shift enough
	}
	// Such a stream is a whole history behind already, so it is shifted only when it must be.
	shifted := c.Keys == KeysHidden && q.Stride.inStep(q.Round) && newer.abandoned <= dither(q.Round)
	return s.Abandoned && c.History != KeepAll && !shifted
}

// dither returns how many stale samples stay in a round, so that instances that are
// written in turn do not fall into step with the drops. Each more is a third as
// likely, which costs half a period on average. Evenly spaced rounds show no pattern.
func dither(round int64) (n int) {
	const (
		golden = 0x9e3779b97f4a7c15 // 2⁶⁴/φ, as in Fibonacci hashing
		most   = 3
	)
	hi, lo := bits.Mul64(uint64(round)*golden, uint64(round)^golden)
	for bound := uint64(math.MaxUint64 / 3); n < most && ^(hi^lo) < bound; bound /= 3 {
		n++
	}
	return n
}

// A count is how much waits behind a sample, and is whole.
type count struct {
	values int     // samples of its instance, or of any if keys are hidden
	writes int     // groups of samples that were written together, its own apart
	next   *Sample // the newest of its instance, if keys are shown
	// abandoned counts those, of any instance, that the writer has given up.
	abandoned int
}

// successors counts as a queue is walked from its newest sample back.
type successors struct {
	span      time.Duration // of one write
	values    int
	abandoned int
	instances map[[16]byte]count
	writes    int
	written   time.Duration // when the latest sample of the write being walked came
}

func (w *successors) of(c Contract, s *Sample) count {
	if w.values == 0 {
		w.written = s.Arrived
	} else if w.written-s.Arrived >= w.span {
		w.writes, w.written = w.writes+1, s.Arrived
	}
	n := count{values: w.values}
	if c.Keys == KeysShown {
		n = w.instances[s.Instance]
	}
	if n.writes, n.abandoned = w.writes, w.abandoned; !s.Whole {
		return n
	}
	if s.Abandoned {
		w.abandoned++
	}
	if w.values++; c.Keys == KeysShown {
		if w.instances == nil {
			w.instances = map[[16]byte]count{}
		}
		w.instances[s.Instance] = count{values: n.values + 1, next: cmp.Or(n.next, s)}
	}
	return n
}
