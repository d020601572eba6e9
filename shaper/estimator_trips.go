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
func (r *ring[T]) back(i int) T {
	return r.values[(r.pushed-1-uint64(i))&uint64(len(r.values)-1)]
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
	jitter time.Duration // median distance of a round trip from its neighbours' mean
	gap    time.Duration // median time between questions
}

// standing is how many round trips in a row must be slow to show a queue.
const standing = 3

func (ts *trips) reset() { *ts = trips{ring: ring[trip]{values: ts.values}} }

func (ts *trips) add(t trip) {
	if ts.len() == 0 || t.rtt() < ts.base {
		ts.base = t.rtt()
	}
	if ts.len() >= 2 {
		bend := (t.rtt()+ts.back(1).rtt())/2 - ts.back(0).rtt()
		ts.jitter = towardMedian(ts.jitter, bend.Abs())
		ts.gap = towardMedian(ts.gap, t.at-ts.back(0).at)
	}
	ts.push(t)
}

// towardMedian moves an estimate a step toward a sample, however far off that is.
func towardMedian(estimate, sample time.Duration) time.Duration {
	step := estimate/16 + 100*time.Microsecond
	return estimate + min(max(sample-estimate, -step), step)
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
	return least - ts.base
}

// since returns the latest trip that was answered at least span before the
// last, or else the oldest. It does not reach back across an outage.
func (ts *trips) since(span time.Duration) trip {
	last, from := ts.back(0), ts.back(0)
	for i := 1; i < ts.len() && last.received-from.received < span; i++ {
		t := ts.back(i)
		if i > standing && from.received-t.received > 4*span && last.bytes-from.bytes >= 4*bulkPacket {
			break
		}
		from = t
	}
	return from
}

// flat reports whether many of the trips sent after a time were within
// tolerance of the quickest of them, as they are when no queue stands, and
// returns that round trip.
func (ts *trips) flat(after, tolerance time.Duration) (time.Duration, bool) {
	least, n := Never, 0
	for ; n < ts.len() && ts.back(n).at > after; n++ {
		least = min(least, ts.back(n).rtt())
	}
	near := 0
	for i := range n {
		if ts.back(i).rtt() <= least+tolerance {
			near++
		}
	}
	return least, n >= 2*standing && near*5 >= n*2
}

// perSecond returns a rate in bytes a second.
func perSecond(bytes int64, span time.Duration) float64 {
	return float64(bytes) / max(span, 50*time.Microsecond).Seconds()
}
