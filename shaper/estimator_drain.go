package shaper

import "time"

const (
	// drainEvery is how long the queue may go without being seen empty. Senders
	// that share a queue saw it empty together, so they drain it together, as in BBR.
	drainEvery = time.Second
	// A link that stutters empties its own queue, and a drain costs it more. So drains
	// are at least so many times its jitter apart, and so many times the queue for its swings.
	drainJitters, drainSwings = 500, 150
	// quietFor is how long a delay must outlast our silence to be someone else's:
	// longer than another shaperd takes to notice the queue and stop too.
	quietFor = 100 * time.Millisecond
	// peersQueue is how much longer a queue a handful of shaperds keep than one does.
	peersQueue = 15 * time.Millisecond
	// longQueue is more than any number of them would on all but the slowest links.
	longQueue = 2 * peersQueue
	// drainGain is the pace, as a part of the rate, once the model's queue is empty.
	drainGain = 0.8
	// leastBuffer is the fewest bytes on their way that could be a full queue.
	leastBuffer = 15_000
	// longestPause empties a modem's buffer on all but the slowest links.
	longestPause = 3 * time.Second
	// nearby is a round trip too short to hide a queue that matters.
	nearby = 3 * time.Millisecond
)

// A drain is a pause that lets the queue empty. It keeps the base delay true,
// and shows whether a delay is of our making.
type drain struct {
	from, until time.Duration
	open        bool          // its result is not in yet
	deep        bool          // all but stop, and for longer, since easing off did not do
	base        time.Duration // as it stood before
	due         time.Duration
}

// covers reports whether what was sent up to a time was held back by the pause.
func (d *drain) covers(at time.Duration) bool { return at > d.from && at <= d.until+EstimatorTick }

// sank answers a fall of the base delay. It had a queue in it and may have still,
// so an overloaded sender stays quiet for as long as it keeps falling.
func (e *Estimator) sank() {
	now := e.total.at
	if e.load.fits(now) || e.rivals.present(now) {
		return
	}
	e.best = min(e.best, max(e.rate, e.rivals.capacity)) // both were reckoned with that base
	if d := &e.drain; !d.open || !d.deep {
		*d = drain{from: now, open: true, deep: true, base: e.trips.base}
	}
	e.drain.until = max(e.drain.until, now+min(e.trips.base/2, quietFor))
}

// review starts and ends drains.
func (e *Estimator) review() {
	d, ts := &e.drain, &e.trips
	last, previous, now := ts.back(0), ts.back(1), e.total.at
	every := max(drainEvery, 4*ts.base, 20*ts.gap, drainJitters*ts.jitter, drainSwings*e.swings())
	slack := e.tolerance() + e.trips.jitter
	if e.found {
		slack += min(timeFor(bulkPacket, e.rate), jitters*ts.jitter)
	}
	switch {
	case e.found && ts.broke(1):
		// A stall spoils a drain, and has stopped us as one would.
		*d = drain{due: now + ts.base + lasting}
	case d.open && last.at < d.until:
	case d.open:
		least := ts.least(ts.before(last.at-d.from), 0)
		if d.deep && d.base-least > max((d.until-d.from)/4, longQueue) && least > quietFor {
			// Much of the queue was ours, and the base may still be mostly queue. A round trip's pause empties that.
			*d = drain{from: now, until: now + min(last.rtt(), longestPause), open: true, deep: true, base: ts.base}
			e.load.overloadedAt = now
			return
		}
		if own := e.ownQueue(last, longestPause); !d.deep && own > max((least-ts.base)/2, longQueue) {
			// The pause was shorter than the queue that we had made, and so has shown nothing.
			*d = drain{due: now + own}
			return
		}
		// A base that has just fallen had a queue in it, and may have still.
		sinking := least < d.base-e.negligible()
		d.open, d.deep = false, !d.deep && least-ts.base > slack || sinking
		if d.due = d.until + every; d.deep {
			d.due = now
		} else if !e.found {
			d.due = Never
		} else if at, ok := ts.firstWithin(slack, d.from); ok {
			d.due = at + every + EstimatorTick // as for those that only saw it empty
		}
	case e.rivals.held:
		d.due, d.deep = now+every, false
	case e.found && e.signal == ProbeSignal && e.load.fits(now):
		d.due, d.deep = e.emptyAt+every, false
	case e.found && !e.tested && ts.base > nearby && e.short() && !d.deep:
		// A latecomer's base has the others' queue in it, so it has by now pushed them
		// aside. If it stops before they take it for TCP, it sees the true one.
		*d, e.tested = drain{from: now, until: now + last.rtt() - ts.base + settle, open: true, deep: true, base: ts.base}, true
	case e.found && e.signal == ProbeSignal && e.rate < e.best/4 && ts.queue() > longQueue+jitters*ts.jitter && now-d.until > every/2 && last.at-e.emptyAt > every/2:
		// Little is left to lose by asking at once whose queue has taken the rest.
		*d = drain{from: now, until: now + quietFor + settle, open: true, deep: true, base: ts.base}
	case e.found && d.due == Never:
		d.due = last.at + every
	case e.found && !d.deep && last.rtt()-ts.base <= slack && (last.waits == previous.waits || ts.back(standing-1).rtt()-ts.base > slack):
		d.due = last.at + every
	case now < d.due:
	case e.found || e.mayOverflow():
		pause := min(max(last.rtt()-ts.base, e.target()), lasting) + settle + min(ts.base/2, quietFor)
		if d.deep {
			pause += quietFor
		}
		if e.signal == AckSignal {
			pause += 2 * ts.gap // the next question may be long in coming
		}
		*d = drain{from: now, until: now + min(pause, time.Second), open: true, deep: d.deep || !e.found, base: ts.base}
	}
}

// mayOverflow reports whether the base may be a buffer that was full before the first
// probe. Such a buffer drops canaries, so while those pass, a far link is not paused to see.
func (e *Estimator) mayOverflow() bool {
	base, d := e.trips.base, &e.drops
	dropping := d.evidence > proof/2 || d.lostAt > 0 && d.clean < standing
	return base > nearby && e.meanRate(e.total.at)*base.Seconds() >= leastBuffer &&
		(dropping || e.drain.deep || !d.watched || e.signal != ProbeSignal)
}
