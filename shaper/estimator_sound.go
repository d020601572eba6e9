package shaper

import "time"

// The time between soundings, after the base delay has risen and in a contest.
const (
	soundAgain      = 10 * time.Second
	contestSounding = 3 * time.Second
)

// A sounding is a short pause that tests the base delay. A queue that was
// full before the first answer looks just like a long wire, and one that
// we keep full like someone else's, until it is given time to shrink.
type sounding struct {
	open         bool          // the result is not in yet
	began, until time.Duration // the pause
	base         time.Duration // as it stood before
	due          time.Duration // when the base is next in doubt
}

// sound starts and ends soundings, given the delivery rate of the last trips.
func (e *Estimator) sound(carried float64) {
	s, ts := &e.sounding, &e.trips
	last := ts.back(0)
	trust := func() {
		s.due = Never
		if ts.base > ts.lowest+e.target() {
			s.due = last.at + soundAgain
		}
	}
	switch {
	case s.open:
		if s.open = last.at < s.until; s.open {
			return
		}
		if e.phase == contesting {
			e.reviewContest()
			return
		}
		// After a fall, or in the middle of one, the base stays in doubt.
		switch least := ts.least((s.began+s.until)/2, last.at); {
		case least-e.tolerance() > s.base:
			s.due = last.at + soundAgain/8 // a queue was in the way
		case least > s.base-e.tolerance()/2 && ts.back(1).at > s.began && ts.back(1).rtt() < least+e.tolerance():
			trust()
		}
	case last.at < s.due || e.phase == draining:
	case e.phase == contesting:
		*s = sounding{open: true, began: e.total.at, until: e.total.at + 5*e.span()}
	case ts.base < 3*time.Millisecond || e.signal == AckSignal && ts.base < e.target():
		trust()
	case carried*ts.base.Seconds() >= 2*bulkPacket:
		pause := min(max(2*e.span(), 2*ts.gap, ts.base/2), 250*time.Millisecond)
		if e.signal == AckSignal {
			pause = min(pause+2*ts.base, time.Second) // the next question may wait for an answer
		}
		*s = sounding{open: true, began: e.total.at, until: e.total.at + pause, base: ts.base}
	}
}
