package shaper

import "time"

// foreign reports whether a queue stands that does not shrink while we send next
// to nothing. A load that fits has lulls enough of its own to show that.
func (e *Estimator) foreign() bool { return e.steadyForeign() || e.burstyForeign() }

// steadyForeign needs only a tenth of a second.
func (e *Estimator) steadyForeign() bool {
	ts := &e.trips
	from := ts.before(quietFor)
	if e.signal == AckSignal { // several in a row may have been put off
		from = min(max(from, standing), ts.len()-1)
	}
	first, last := ts.back(from), ts.back(0)
	span, queue := last.at-first.at, ts.least(from, 0)-ts.base
	if span < quietFor || from < standing-1 || queue <= e.negligible() || first.rtt()-last.rtt() >= span/4 {
		return false
	}
	quiet := perSecond(last.bytes-first.bytes-bulkPacket, span) <= e.least()
	if !quiet && (!e.load.fits(e.total.at) || queue <= e.target()+peersQueue) || e.signal == AckSignal {
		return quiet
	}
	// With nothing between them, probes leave a queue of our own together. They
	// stay apart only if someone else's packets came between them.
	var lulls, apart int
	for i := range from {
		if a, b := ts.back(i+1), ts.back(i); b.bytes-a.bytes < bulkPacket/2 {
			if lulls++; b.received-a.received > (b.at-a.at)/4 {
				apart++
			}
		}
	}
	return lulls > standing && 4*apart >= 3*lulls
}

// burstyForeign takes longer, and finds a sender whose packets come between ours in bursts.
func (e *Estimator) burstyForeign() bool {
	ts := &e.trips
	from := ts.before(2 * lasting)
	if e.signal != ProbeSignal || ts.back(0).at-ts.back(from).at < 2*lasting || ts.least(from, 0)-ts.base <= longQueue {
		return false
	}
	var asked, answered time.Duration
	for i := range from {
		if a, b := ts.back(i+1), ts.back(i); b.bytes == a.bytes {
			asked, answered = asked+b.at-a.at, answered+min(b.received-a.received, quietFor/2) // a stall counts for little
		}
	}
	return asked >= quietFor && answered > asked*2/5+quietFor/4
}

// sightings is a run of times at which a queue was someone else's.
type sightings struct{ first, last time.Duration }

// recurs adds one, and reports whether the run has lasted longer than robots
// take to join a link. Then it is a rival's, even if the queue empties in between.
func (s *sightings) recurs(now time.Duration) bool {
	if now-s.last > patience {
		s.first = now
	}
	s.last = now
	return now-s.first > 2*patience
}

// level reports whether the round trip keeps returning to one value and resting
// there, as it does when the queue runs empty.
func (e *Estimator) level() (time.Duration, bool) {
	ts := &e.trips
	from := ts.before(max(levelFor, 4*standing*ts.gap))
	early, late := ts.least(from, from*2/3), ts.least(from/3, 0)
	level := min(early, late)
	var rest time.Duration
	for i := range from {
		if a, b := ts.back(i+1), ts.back(i); max(a.rtt(), b.rtt()) <= level+e.tolerance() {
			rest += b.at - a.at
		}
	}
	return level, (early-late).Abs() <= e.tolerance() && rest > (ts.back(0).at-ts.back(from).at)/6
}
