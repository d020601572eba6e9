package shaper

import "time"

const (
	// lasting is how long data must wait without a break to count as overload:
	// longer than a camera's period.
	lasting = 250 * time.Millisecond
	// A load fits once it has gone so long without overload. Fades on a moving
	// radio come closer together than this.
	fitsAfter = 2 * time.Second
	// It then goes at fitGain times the best recent rate, so that an estimate
	// which is a little low costs it nothing.
	fitGain = 1.2
	// It does so through a stall or a stranger's burst, until this much of it is on
	// its way. That is about what a socket's buffer lets plain DDS have.
	sparedFor, mostSpared = 2 * time.Second, 200_000
	// A load of over twice what the link has proven, as at the start, gets an image or two.
	mostUnproven = 50_000
	// A load so light that a modem can hold all of that is spared through a longer stall.
	modemBuffer = 500_000
	// A load of over a third of the link, and some, is not spared at the cost of other shaperds.
	largeLoad, mostOfTheTime = 0.37, 0.85
)

// load tells a load that the link can carry, which shaping could only harm, from overload.
type load struct {
	idleAt       time.Duration // when no data was last waiting
	overloadedAt time.Duration
	shortAt      time.Duration // when the queue was last short
	longAt       time.Duration // and when it last was not
	aloneAt      time.Duration // and when it last held only our own bytes
	fading       bool
	drained      bool    // others' bytes last left it as shaperds' do, after about a second
	crowded      float64 // the part of the last second or so in which a queue stood
}

// tick notes whether data has waited since the last tick.
func (l *load) tick(now time.Duration, waited bool) {
	if !waited {
		l.idleAt = now
	} else if l.backlogged(now) && !l.fading {
		l.overloadedAt = now
	}
}

// alone notes that the queue holds nothing but our own bytes.
func (l *load) alone(now time.Duration) {
	if stood := now - l.aloneAt; stood > drainEvery/2 {
		l.drained = stood <= patience
	}
	l.aloneAt = now
}

func (l *load) backlogged(now time.Duration) bool { return now-l.idleAt > lasting }

func (l *load) fits(now time.Duration) bool { return now-l.overloadedAt >= fitsAfter }

// weigh takes in the latest round trip. A load that is spared does not wait here,
// so its overload shows in the path's queue.
func (e *Estimator) weigh() {
	l, last := &e.load, e.trips.back(0)
	if last.rtt()-e.trips.base <= e.tolerance()+e.ownQueue(last, lasting) {
		l.alone(last.at)
	}
	var stands float64
	if last.rtt()-e.trips.base > e.tolerance()+2*e.trips.jitter {
		stands = 1
	}
	l.crowded += (stands - l.crowded) * min((last.at-e.trips.back(1).at).Seconds(), 1)
	if e.rivals.held {
		l.crowded = 0
	}
	if e.short() || !e.found || e.rivals.present(last.at) {
		l.shortAt = last.at
	} else {
		l.longAt = last.at
	}
	l.fading = e.fading()
	if !l.fading && last.at-l.shortAt > fitsAfter || e.crowds() {
		l.overloadedAt = e.total.at
	}
}

// ownQueue returns how long the bytes that we sent in a span before a probe would
// have made it wait, at the best rate.
func (e *Estimator) ownQueue(t trip, span time.Duration) (wait time.Duration) {
	for i := 0; i < e.marks.len() && e.marks.back(i).at > t.at-span; i++ {
		if m := e.marks.back(i); m.at < t.at {
			wait = max(wait, timeFor(float64(t.bytes-m.bytes), max(e.best, e.least()))-(t.at-m.at))
		}
	}
	return wait
}

// crowds reports whether a large load fits only at the cost of other shaperds. Their
// queue stands for most of the time. Unlike TCP's, it is drained and does not overflow.
func (e *Estimator) crowds() bool {
	l, at := &e.load, e.trips.back(0).at
	return e.found && l.drained && l.crowded > mostOfTheTime && (!l.fading || at-l.longAt > lasting) &&
		at-e.emptyAt < patience && at-e.drops.lostAt > 2*rivalry && e.meanRate(at) > largeLoad*max(e.best, e.rivals.capacity)
}

// spares reports whether the load may go on as if there were no queue.
func (e *Estimator) spares(now time.Duration) bool {
	last := e.trips.back(0)
	if e.signal != ProbeSignal || !e.load.fits(now) || now-last.received > sparedFor {
		return false
	}
	mean := e.meanRate(now)
	if mean > spread*e.best && e.total.bytes-last.bytes > mostUnproven {
		return false
	}
	light := mean*sparedFor.Seconds() < modemBuffer
	return e.total.bytes-last.bytes < mostSpared || light && now-last.received > quietFor
}

// meanRate returns the rate of sending over a few images before a time.
func (e *Estimator) meanRate(at time.Duration) float64 {
	var from, to mark
	for i := range e.marks.len() {
		m := e.marks.back(i)
		if m.at >= at || i == 0 {
			to = m
		}
		if from = m; m.at <= at-lasting {
			break
		}
	}
	return perSecond(to.bytes-from.bytes, max(to.at-from.at, lasting/2))
}
