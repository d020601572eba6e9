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
	lowest time.Duration // the base before any rise
	sank   time.Duration // when the trip left that last lowered the base notably
	jitter time.Duration // median distance of a round trip from the line between its neighbours
	gap    time.Duration // median time between questions
}

// standing is how many round trips in a row must be slow to show a queue.
const standing = 3

func (ts *trips) reset() { *ts = trips{ring: ring[trip]{values: ts.values}} }

func (ts *trips) add(t trip) {
	if ts.len() == 0 {
		ts.base, ts.lowest = t.rtt(), t.rtt()
	}
	if t.rtt() < ts.base-time.Millisecond/2 {
		ts.sank = t.at
	}
	ts.base, ts.lowest = min(ts.base, t.rtt()), min(ts.lowest, t.rtt())
	if ts.len() >= 2 {
		first, middle := ts.back(1), ts.back(0)
		part := float64(middle.at-first.at) / float64(max(t.at-first.at, 1))
		bend := first.rtt() + time.Duration(part*float64(t.rtt()-first.rtt())) - middle.rtt()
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

// sinking reports whether the base is falling, and so had a queue in it.
func (ts *trips) sinking() bool { return ts.len() >= 2 && ts.sank >= ts.back(1).at }

// since returns the latest trip that was answered at least span before the
// last, or else the oldest. It does not reach back across an outage.
func (ts *trips) since(span time.Duration) trip {
	last, from := ts.back(0), ts.back(0)
	for i := 1; i < ts.len() && last.received-from.received < span; i++ {
		t := ts.back(i)
		if i > standing && from.received-t.received > span && last.bytes-from.bytes >= 4*bulkPacket {
			break
		}
		from = t
	}
	return from
}

// before returns the latest trip that was sent at least span before the last,
// or else the oldest.
func (ts *trips) before(span time.Duration) trip {
	i := 0
	for i < ts.len()-1 && ts.back(0).at-ts.back(i).at < span {
		i++
	}
	return ts.back(i)
}

// least returns the quickest round trip sent between two times, or Never.
func (ts *trips) least(after, until time.Duration) time.Duration {
	least := Never
	for i := 0; i < ts.len() && ts.back(i).at > after; i++ {
		if t := ts.back(i); t.at <= until {
			least = min(least, t.rtt())
		}
	}
	return least
}

// flat reports whether the round trip has spent much of the last span near a
// least value that does not drift, and has never been more than hump above it,
// as when no queue stands. It returns that value.
func (ts *trips) flat(span, tolerance, hump time.Duration) (time.Duration, bool) {
	end := ts.back(0).at
	span = min(span, end-ts.back(ts.len()-1).at)
	early, late := ts.least(end-span, end-span*2/3), ts.least(end-span/3, end)
	if (early - late).Abs() > tolerance/2 {
		return 0, false
	}
	// Small teeth of a saw are within any tolerance of each other.
	var most, near time.Duration
	for i := 0; i < ts.len() && ts.back(i).at > end-span; i++ {
		most = max(most, ts.back(i).rtt())
	}
	if most-late > hump {
		return 0, false
	}
	if most-late > tolerance {
		tolerance = min(tolerance, (most-late)/6)
	}
	for i := 1; i < ts.len() && ts.back(i).at > end-span; i++ {
		if max(ts.back(i).rtt(), ts.back(i-1).rtt()) <= late+tolerance {
			near += ts.back(i-1).at - ts.back(i).at
		}
	}
	return min(early, late), near*3 >= span
}

// carried returns the rate at which bytes were both sent and delivered between
// an earlier trip and the last.
func (ts *trips) carried(from trip) float64 {
	last := ts.back(0)
	return perSecond(last.bytes-from.bytes, max(last.received-from.received, last.at-from.at))
}

// perSecond returns a rate in bytes a second.
func perSecond(bytes int64, span time.Duration) float64 {
	return float64(bytes) / max(span, 50*time.Microsecond).Seconds()
}
