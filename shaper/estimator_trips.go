package shaper

import "time"

// A ring keeps the last values pushed. Its size is a power of two.
type ring[T any] struct {
	values []T
	pushed uint64
}

func newRing[T any](size int) ring[T] { return ring[T]{values: make([]T, size)} }

func (r *ring[T]) len() int { return int(min(r.pushed, uint64(len(r.values)))) }

func (r *ring[T]) push(v T) {
	r.values[r.pushed&uint64(len(r.values)-1)] = v
	r.pushed++
}

// back returns the value pushed i before the last.
func (r *ring[T]) back(i int) T { return *r.at(i) }

func (r *ring[T]) at(i int) *T {
	return &r.values[(r.pushed-1-uint64(i))&uint64(len(r.values)-1)]
}

// A trip is a question, marked when it left, and the time of its answer.
type trip struct {
	mark
	received time.Duration
}

func (t trip) rtt() time.Duration { return t.received - t.at }

// trips is the recent round trips of a path, in the order sent.
type trips struct {
	ring[trip]
	base   time.Duration // the round trip with no queue
	jitter time.Duration // how far a round trip usually strays from its neighbours
	gap    time.Duration // the usual time between questions
}

// standing is how many round trips in a row must be slow to show a queue: the
// fewest that one late answer, and the one held up behind it, cannot fake.
const standing = 3

func (ts *trips) reset() { *ts = trips{ring: ring[trip]{values: ts.values}} }

func (ts *trips) add(t trip) {
	if ts.len() == 0 || t.rtt() < ts.base {
		ts.base = t.rtt()
	}
	if ts.len() >= 2 {
		// On a steady link answers are as far apart as the bytes between them
		// explain, or as their questions were. Anything else is the link's doing.
		first, middle := ts.back(1), ts.back(0)
		between := func(part float64) time.Duration {
			return (first.received + time.Duration(part*float64(t.received-first.received)) - middle.received).Abs()
		}
		byTime := between(float64(middle.at-first.at) / float64(max(t.at-first.at, 1)))
		byBytes := between(float64(middle.bytes-first.bytes) / float64(max(t.bytes-first.bytes, 1)))
		ts.jitter = follow(ts.jitter, min(byTime, byBytes))
	}
	if ts.len() >= 1 {
		ts.gap += (t.at - ts.back(0).at - ts.gap) / time.Duration(min(ts.len(), 16))
	}
	ts.push(t)
}

// follow moves a mean toward a sample, which counts as a few times the mean at
// most, so that one outage does not move it far.
func follow(mean, sample time.Duration) time.Duration {
	return mean + (min(sample, 4*mean+2*time.Millisecond)-mean)/32
}

// queue returns the delay that all of the last few round trips met.
func (ts *trips) queue() time.Duration {
	if ts.len() < standing {
		return 0
	}
	least := Never
	for i := range standing {
		least = min(least, ts.back(i).rtt())
	}
	return max(least-ts.base, 0)
}

// broke reports whether the link stalled just before one of the last few trips. No
// sender makes a queue grow by so much between two questions.
func (ts *trips) broke(few int) bool {
	for i := range min(few, ts.len()-1) {
		if ts.back(i).rtt()-ts.back(i+1).rtt() > lasting {
			return true
		}
	}
	return false
}

// before returns how far back the latest trip is that was sent at least span
// before the last, or else the oldest.
func (ts *trips) before(span time.Duration) int {
	i := 0
	for i < ts.len()-1 && ts.back(0).at-ts.back(i).at < span {
		i++
	}
	return i
}

// least returns the quickest of the round trips from so far back to so far back.
func (ts *trips) least(from, to int) time.Duration {
	least := Never
	for i := to; i <= from; i++ {
		least = min(least, ts.back(i).rtt())
	}
	return least
}

// firstWithin returns when the first trip was sent, after a time, that met no more than so long a queue.
func (ts *trips) firstWithin(queue, after time.Duration) (at time.Duration, ok bool) {
	for i := 0; i < ts.len() && ts.back(i).at > after; i++ {
		if t := ts.back(i); t.rtt()-ts.base <= queue {
			at, ok = t.at, true
		}
	}
	return at, ok
}

// most returns the slowest of the round trips from so far back.
func (ts *trips) most(from int) (most time.Duration) {
	for i := range from + 1 {
		most = max(most, ts.back(i).rtt())
	}
	return most
}

// perSecond returns a rate in bytes a second.
func perSecond(bytes int64, span time.Duration) float64 {
	return float64(bytes) / max(span, 50*time.Microsecond).Seconds()
}

// timeFor returns how long bytes take at a rate in bytes a second.
func timeFor(bytes, rate float64) time.Duration {
	return time.Duration(bytes / rate * float64(time.Second))
}
