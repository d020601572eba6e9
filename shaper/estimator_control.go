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
	rough    time.Duration // when the contested queue last showed
	settled  time.Duration // when the last contest ended
	wary     time.Duration // how long this one lasts at least, unless the queue goes
}

// target returns the queueing delay that counts as a queue.
func (e *Estimator) target() time.Duration {
	t := e.tolerance() + 3*time.Millisecond + min(e.trips.base/8, 15*time.Millisecond)
	// A base that has risen may be someone's steady queue, beside which our
	// share of the link is our share of the delay.
	t += min((e.trips.base-e.trips.lowest)/5, 20*time.Millisecond)
	if e.signal == AckSignal {
		t += 15 * time.Millisecond
	}
	return t
}

// tolerance returns how far round trips differ with no queue at all.
func (e *Estimator) tolerance() time.Duration {
	t := 2*time.Millisecond + 3*e.trips.jitter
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

// drainTime returns how long a queue of our own may take to go. After that,
// the sender all but stops, to find out whose it is.
func (e *Estimator) drainTime() time.Duration {
	return 2*e.worst + 4*e.round() + 100*time.Millisecond
}

// learn takes in the latest round trip.
func (e *Estimator) learn() {
	if e.trips.len() < standing {
		return
	}
	last, previous, from := e.trips.back(0), e.trips.back(1), e.trips.since(e.span())
	queue, target := e.trips.queue(), e.target()
	carried := e.trips.carried(from)
	e.best = max(carried, e.best*(1-min(1, (last.at-previous.at).Seconds()/4)))

	e.sound(carried)

	switch e.phase {
	case unthrottled, rising:
		latest := last.rtt() - e.trips.base
		switch {
		case queue > target:
			e.meetQueue(from)
		case latest > 2*target:
			// The queue of a short burst may be gone before it counts as standing.
			e.calm = min(e.calm, 1)
			if e.phase == rising && e.capacity > 1.5*e.best {
				e.capacity = min(e.capacity, max(e.delivery(from), e.capacity*3/4))
				e.known = e.capacity
			}
		case e.phase == rising && last.waits > previous.waits && latest <= target && !e.sounding.open:
			e.grow(last.at-previous.at, latest > target/2)
		}
	case draining:
		e.worst = max(e.worst, queue)
		switch {
		case queue <= target/2:
			// A link that only paused shows its rate as the queue empties.
			if !e.trips.sinking() {
				e.rise(max(e.capacity, min(e.delivery(from), e.known*0.9)))
			}
		case e.fedByOthers() || last.at-e.began > 3*e.drainTime():
			e.beginContest()
		case queue > target:
			e.measure(from)
		}
	case contesting:
		e.contest()
	}
}

// measure updates the estimate while a queue stands.
func (e *Estimator) measure(from trip) {
	last, rate := e.trips.back(0), e.delivery(from)
	shrunk := from.rtt() - last.rtt()
	// What a full queue dropped seems to have been delivered, so the estimate
	// may rise only while the queue shrinks.
	if rate < e.capacity || from.at > e.began && shrunk > e.target()/4 {
		e.capacity += (min(rate, 1.25*e.capacity) - e.capacity) / 2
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
	slight := ours < 2*bulkPacket || perSecond(last.bytes-from.bytes, last.at-from.at) < e.least()
	if slight && (e.phase == unthrottled || last.waits == from.waits) {
		return
	}
	rate := e.delivery(from)
	if e.phase == rising {
		rate = min(rate, e.capacity)
	}
	e.drain(rate)
}

func (e *Estimator) drain(capacity float64) {
	e.phase, e.began, e.worst, e.capacity = draining, e.total.at, e.trips.queue(), capacity
}

func (e *Estimator) rise(capacity float64) {
	e.calm = 0
	if capacity < e.known/2 {
		e.calm = 6 // deep falls are often brief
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
		if e.trips.sinking() {
			e.pace = min(e.pace, e.capacity/2)
		}
		if now-e.began > e.drainTime() {
			e.pace = e.least()
		}
	case contesting:
		e.pace = e.pulse(now)
	}
	if now < e.sounding.until {
		e.pace = e.least()
	}
	if e.stalled(now) {
		if e.pace == 0 {
			e.pace = e.best
		}
		e.pace = max(e.pace/16, e.least())
	}
}
