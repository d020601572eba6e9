package shaper

import "time"

type phase int

const (
	unthrottled phase = iota // no queue has been seen
	draining                 // below the capacity, until the queue is gone
	rising                   // ever faster, until a queue is back
	contesting               // in pulses, beside someone else's queue
)

// control is the estimator's state machine. Rates are in bytes a second.
type control struct {
	phase    phase
	began    time.Duration // when draining or contesting did
	capacity float64       // the estimate
	known    float64       // the estimate when the queue was last gone; 0 if never
	best     float64       // the highest delivery rate of late
	pace     float64       // what to send at; 0 for no limit
	calm     float64       // rounds spent rising
	worst    time.Duration // the longest queue of this drain
	cycle    cycle
}

// A cycle is one pulse and the lull after it.
type cycle struct {
	mark         // at its start
	best float64 // the highest delivery rate seen during it
}

// target returns the queueing delay that counts as a queue.
func (e *Estimator) target() time.Duration {
	t := 5*time.Millisecond + 3*e.trips.jitter + e.trips.base/8
	if e.signal == AckSignal {
		t += 15 * time.Millisecond
	}
	if e.known > 0 {
		t += time.Duration(1.5 * bulkPacket / e.known * float64(time.Second))
	}
	return t
}

// span returns the time over which a delivery rate rises above the noise.
func (e *Estimator) span() time.Duration { return 3*EstimatorTick + 16*e.trips.jitter }

// round returns how long a change of rate takes to show.
func (e *Estimator) round() time.Duration {
	return e.trips.base + e.target() + standing*max(e.trips.gap, EstimatorTick) + EstimatorTick
}

// learn takes in the latest round trip.
func (e *Estimator) learn() {
	if e.trips.len() < standing {
		return
	}
	last, previous, from := e.trips.back(0), e.trips.back(1), e.trips.since(e.span())
	queue, target := e.trips.queue(), e.target()
	carried := perSecond(last.bytes-from.bytes, max(last.received-from.received, last.at-from.at))
	e.best = max(carried, e.best*(1-min(1, (last.at-previous.at).Seconds()/4)))

	switch e.phase {
	case unthrottled, rising:
		if queue > target {
			e.meetQueue(from)
		} else if e.phase == rising && last.waits > previous.waits {
			e.grow(last.at-previous.at, queue > target/2)
		}
	case draining:
		e.worst = max(e.worst, queue)
		switch {
		case queue <= target/2:
			// A new low means that the base itself had some queue in it.
			if last.rtt() > e.trips.base || last.rtt() > previous.rtt()-EstimatorTick/20 {
				e.rise(e.capacity)
			}
		case last.at-e.began > 2*e.worst+4*e.round()+200*time.Millisecond:
			e.phase, e.began = contesting, e.total.at
			e.capacity = max(e.capacity, e.known/2)
			e.cycle = cycle{mark: e.total}
		case queue > target:
			e.capacity += (e.delivery(from) - e.capacity) / 2
		}
	case contesting:
		e.cycle.best = max(e.cycle.best, carried)
		watch := max(20*e.span(), 4*standing*e.trips.gap)
		if base, flat := e.trips.flat(last.at-watch, target/2); flat && last.at-e.began > watch {
			e.trips.base = base
			e.rise(e.capacity)
		}
	}
}

// delivery returns the rate at which the queue passed our bytes on, between
// an earlier trip and the last.
func (e *Estimator) delivery(from trip) float64 {
	last := e.trips.back(0)
	rate := perSecond(last.bytes-from.bytes, last.received-from.received)
	// The link may have stood idle at first. What was sent after any mark was
	// carried after it too, which bounds the rate from below.
	for i := 0; i < e.marks.len() && e.marks.back(i).at > from.at; i++ {
		if m := e.marks.back(i); m.at < last.at && last.bytes-m.bytes >= 8*bulkPacket {
			rate = max(rate, perSecond(last.bytes-m.bytes, last.received-e.trips.base-m.at))
		}
	}
	if e.known > 0 {
		rate = min(rate, 1.25*e.known) // answers can bunch up on their way back
	}
	return max(rate, e.least())
}

// least is the lowest estimate that is of any use.
func (e *Estimator) least() float64 { return float64(e.options.Floor) / 8 }

// meetQueue starts to drain, unless too little of the queue is ours to matter.
func (e *Estimator) meetQueue(from trip) {
	last, queue := e.trips.back(0), e.trips.queue()
	ours := perSecond(last.bytes-from.bytes, last.received-from.received) * queue.Seconds()
	if ours < 2*bulkPacket && (e.phase == unthrottled || last.waits == from.waits) {
		return
	}
	rate := e.delivery(from)
	if e.phase == rising {
		rate = min(rate, e.capacity)
	}
	e.phase, e.began, e.worst, e.capacity = draining, e.total.at, queue, rate
}

func (e *Estimator) rise(capacity float64) {
	e.calm = 0
	if capacity < e.known/2 {
		e.calm = 4 // deep falls are often brief
	}
	e.phase, e.capacity, e.known = rising, capacity, capacity
}

// grow raises the estimate for a time in which data waited and no queue stood.
func (e *Estimator) grow(elapsed time.Duration, near bool) {
	rounds := min(float64(elapsed)/float64(e.round()), 0.5)
	if !near {
		e.calm += rounds
	}
	// The packet a round evens out paths that share a bottleneck.
	gain := min(0.01+0.005*e.calm*e.calm, 0.25)
	e.capacity += rounds * (gain*e.capacity + min(bulkPacket/e.round().Seconds(), e.capacity/8))
	if ceiling := float64(e.options.Ceiling) / 8; ceiling > 0 {
		e.capacity = min(e.capacity, ceiling)
	}
	e.known = e.capacity
	if e.capacity > 8*e.best && e.calm > 16 {
		e.control = control{best: e.best} // something else sets the pace
	}
}

// steer sets the pace.
func (e *Estimator) steer(now time.Duration) {
	switch e.phase {
	case unthrottled, rising:
		e.pace = e.capacity
	case draining:
		// The last answer is old news: add what was sent since, less what has left.
		last := e.trips.back(0)
		queue := (last.rtt() - e.trips.base - (now - last.at)).Seconds() + float64(e.total.bytes-last.bytes)/e.capacity
		within := max(100*time.Millisecond, 2*e.trips.gap).Seconds()
		e.pace = e.capacity * min(max(1-queue/within, 1.0/8), 0.9)
	case contesting:
		e.pace = e.pulse(now)
	}
	if e.stalled(now) {
		if e.pace == 0 {
			e.pace = e.best
		}
		e.pace = max(e.pace/16, e.least())
	}
}

// pulse returns the pace beside someone else's queue: half of the estimate on
// average, most of it in short pulses. A pulse crowds the other traffic out of
// its stretch of the queue, and so measures the link and not just our share.
// Beside a sender that takes all it can, this settles at a third of the link.
func (e *Estimator) pulse(now time.Duration) float64 {
	width := e.span()
	if e.signal != ProbeSignal || e.trips.gap > 2*width {
		return e.capacity / 2 // answers are too far apart to time a pulse
	}
	if now-e.cycle.at >= 5*width-EstimatorTick/2 {
		seen := min(max(e.cycle.best, e.capacity/2), 2*e.capacity)
		if e.cycle.best > 0 && (seen > e.capacity || e.total.waits > e.cycle.waits) {
			e.capacity = max(e.capacity+(seen-e.capacity)/3, e.least())
		}
		e.cycle = cycle{mark: e.total}
	}
	if now-e.cycle.at < width-EstimatorTick/2 {
		return 2 * e.capacity
	}
	return e.capacity / 8
}
