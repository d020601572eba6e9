package shaper

import "time"

// A cycle is one pulse and the lull after it.
type cycle struct {
	mark                // at its start
	ended time.Duration // when the pulse did; 0 during it
	best  float64       // the highest delivery rate seen during the cycle
	grew  bool          // the cycle before found the estimate much too low
}

// fedByOthers reports whether the queue has failed to shrink while we sent
// next to nothing. Less proof will not do: pulses into a queue that we have
// filled ourselves would keep it full.
func (e *Estimator) fedByOthers() bool {
	last, from := e.trips.back(0), e.trips.before(2*e.span())
	span := last.at - from.at
	return from.at > e.began && from.rtt()-last.rtt() < span/5 &&
		perSecond(last.bytes-from.bytes, span) < min(3*e.least(), e.known/2)
}

// beginContest follows a drain that failed. If the last contest was not long
// ago, it was given up too soon.
func (e *Estimator) beginContest() {
	now := e.total.at
	if e.settled > 0 && e.began-e.settled < 5*time.Second {
		e.wary = min(2*e.wary+4*time.Second, 16*time.Second)
	} else {
		e.wary = 0
	}
	e.phase, e.began, e.cycle = contesting, now, cycle{mark: e.total}
	e.capacity, e.rough = max(e.capacity, min(e.known, e.best)/2), now
	e.sounding = sounding{due: now + contestSounding}
}

// reviewContest ends the contest if the queue fell nearly as fast as time
// passed during a sounding, so that nobody else was filling it.
func (e *Estimator) reviewContest() {
	ts, s := &e.trips, &e.sounding
	last, first := ts.back(0), ts.back(0)
	for i := 1; i < ts.len() && ts.back(i).at > s.began; i++ {
		first = ts.back(i)
	}
	s.due = last.at + contestSounding
	if paused := last.at - first.at; paused > (s.until-s.began)/2 && first.rtt()-last.rtt() > paused*3/5 {
		rate := perSecond(last.bytes-first.bytes, last.received-first.received)
		e.drain(max(min(rate, e.capacity), e.least()))
	}
}

// contest takes in a round trip made beside someone else's queue. A delay that
// stays put between pulses is no queue to contest: it is the new base.
func (e *Estimator) contest() {
	ts := &e.trips
	last := ts.back(0)
	e.cycle.best = max(e.cycle.best, ts.carried(ts.before(e.span()-EstimatorTick/2)))

	watch := max(25*e.span(), 4*standing*ts.gap)
	if last.at-e.began < watch {
		return
	}
	base, flat := ts.flat(watch, e.tolerance(), 2*e.span()+e.tolerance())
	if !flat {
		e.rough = last.at
		return
	}
	gone := base < ts.lowest+e.target()
	if !e.cycle.grew && (gone && last.at-e.rough >= min(watch+e.wary, 2*time.Second) || last.at-e.began > e.wary && !gone) {
		ts.base, e.sounding, e.settled = base, sounding{}, e.total.at
		e.rise(e.capacity)
	}
}

// pulse returns the pace beside someone else's queue: 60% of the estimate on
// average, most of it in short pulses. A pulse crowds the other traffic out of
// its stretch of the queue, and so measures the link and not just our share.
// Beside a sender that takes all it can, this settles near a third of the link.
func (e *Estimator) pulse(now time.Duration) float64 {
	width := e.span()
	if e.signal != ProbeSignal || e.trips.gap > 2*width {
		return e.capacity / 2 // answers are too far apart to time a pulse
	}
	if now-e.cycle.at >= 5*width-EstimatorTick/2 {
		seen := min(max(e.cycle.best, e.capacity/2), 2*e.capacity)
		e.cycle.grew = seen > 1.25*e.capacity
		if e.cycle.best > 0 && (seen > e.capacity || e.total.waits > e.cycle.waits) {
			e.capacity = max(e.capacity+(seen-e.capacity)/2, e.least())
		}
		e.cycle = cycle{mark: e.total, grew: e.cycle.grew}
	}
	if now-e.cycle.at < width-EstimatorTick/2 {
		return 2 * e.capacity
	}
	if e.cycle.ended == 0 {
		e.cycle.ended = now
	}
	return e.capacity / 4
}
