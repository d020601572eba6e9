package shaper

import (
	"math"
	"time"
)

// The queue that the law aims for is the sum of these. It is what keeps the link
// busy, and what lets a rise in capacity show.
const (
	// leastTarget outlasts the lateness of a busy host's timers.
	leastTarget = 4 * time.Millisecond
	// ownPackets is the same for every sender, so senders that see one queue
	// settle at one rate, as in TCP Vegas. Twice as many make that surer, where they cost little time.
	ownPackets, mostDoubled = 2, 6 * time.Millisecond
	// jitters is how many times the link's mean jitter the queue must cover.
	jitters = 4
	// The rate can grow by target/base in a round trip, so a long path gets this part of its own.
	baseParts, mostForBase = 8, 25 * time.Millisecond
	// A link with more than steadyJitter is served in grants, and its rate moves while
	// an answer is on its way. The jitters cover that for a round trip of nearBase. Beyond
	// it, the queue covers one more for each grantEvery, up to mostForSwings.
	steadyJitter, grantEvery = 700 * time.Microsecond, 5 * time.Millisecond
	nearBase, mostForSwings  = 40 * time.Millisecond, 150 * time.Millisecond
)

const (
	// settle is the time over which the queue is brought to its target: a few
	// ticks, since the rate holds for a whole one.
	settle = 3 * EstimatorTick
	// memory is the time over which deliveries are averaged: a few Wi-Fi
	// aggregates or cellular grants, and much less than a fade.
	memory = 80 * time.Millisecond
	// forgetAfter is how long a path stays paced after its last queue.
	forgetAfter = 10 * time.Second
)

// A window is the model of a path: one queue, served at a rate.
type window struct {
	rate    float64       // bytes a second that the queue passes on for us
	best    float64       // the highest rate that has lately been proven
	emptyAt time.Duration // when the queue was last empty
	top     time.Duration // the longest delay of the present queue
	found   bool          // a queue has stood, so the rate is a capacity and not only a lower bound
	tested  bool          // the base, by a pause in overload
	queued  time.Duration // when one last did
	// interrupted is the pace at which to catch up after a pause, while no queue has stood. It is 0 once nothing waits.
	interrupted float64
}

// tolerance returns how far round trips differ with no queue at all.
func (e *Estimator) tolerance() time.Duration {
	t := time.Millisecond + e.trips.jitter
	if e.signal == AckSignal {
		t += e.trips.jitter + 2*time.Millisecond
	}
	return t
}

// negligible returns a delay that is no reason to slow down or to pause. Jitter can
// pass for so much, and if the link has really slowed, its queue soon outgrows it.
func (e *Estimator) negligible() time.Duration {
	return e.tolerance() + 2*e.trips.jitter + e.swings()/4
}

// target returns the queueing delay to aim for.
func (e *Estimator) target() time.Duration {
	t := leastTarget + jitters*e.trips.jitter + min(e.trips.base/baseParts, mostForBase)
	if e.found {
		own := timeFor(ownPackets*bulkPacket, e.rate)
		t += own + min(own, mostDoubled) + e.swings()
	}
	if e.signal == AckSignal {
		t += EstimatorTick/2 + e.trips.gap/8 // readers answer late and seldom
	}
	return t
}

// swings returns the queue that keeps a far link busy when its rate rises unannounced.
// An acknowledgement's jitter is the reader's doing, and says nothing of that.
func (e *Estimator) swings() time.Duration {
	if e.signal != ProbeSignal {
		return 0
	}
	grants := float64(max(e.trips.base-nearBase, 0)) / float64(grantEvery)
	room := timeFor(modemBuffer/4, max(e.rate, e.least())) // the rest of the buffer is for when the rate falls
	return min(time.Duration(grants*float64(max(e.trips.jitter-steadyJitter, 0))), mostForSwings, room)
}

// short reports whether the last answer met a queue that the law could have meant.
func (e *Estimator) short() bool { return e.trips.back(0).rtt()-e.trips.base <= 2*e.target() }

// least is the lowest rate that is of any use, in bytes a second.
func (e *Estimator) least() float64 { return float64(e.options.Floor) / 8 }

// measure takes the delivery rate between the last two answers into the estimate.
func (e *Estimator) measure() {
	ts := &e.trips
	last, previous := ts.back(0), ts.back(1)
	bytes, took, apart := last.bytes-previous.bytes, last.received-previous.received, last.at-previous.at
	if e.signal == AckSignal {
		took = max(took, apart*7/8) // an answer that was put off bunches up with the next
	}
	waited := last.waits > previous.waits
	ahead, behind := previous.rtt()-ts.base, last.rtt()-ts.base
	busy := behind > e.tolerance() && (ahead >= apart || waited && ahead > e.tolerance() && !e.drain.covers(last.at)) &&
		(behind > e.negligible() || perSecond(bytes, took) >= e.rate)

	if behind <= e.tolerance() {
		e.emptyAt = last.at
	}
	// What a full buffer drops seems to have been carried. So a long queue proves
	// a higher rate only while it first grows.
	short := e.short()
	// Beside a queue that never empties, a load that fits cannot prove its best rate again.
	if short && (last.at-e.emptyAt < lasting || !e.load.fits(last.at)) {
		e.best *= math.Exp(-apart.Seconds() / forgetAfter.Seconds())
	}
	if short || behind > e.top+e.target() && !e.found {
		e.best = max(e.best, e.burstRate(last))
	}
	if e.top = max(e.top, behind); short {
		e.top = 0
	}
	if !e.found {
		e.discover()
		return
	}
	if ts.queue() > e.tolerance() || e.rivals.present(last.at) {
		e.queued = last.at
	} else if last.at-e.queued > forgetAfter {
		e.window = window{best: e.best}
		return
	}
	// Senders that drain together do so a tick or two apart, and the last would seem to have gained.
	if d := &e.drain; !d.deep && last.at > d.from && last.at <= d.until+settle+EstimatorTick && e.short() {
		return
	}
	// A link that stood idle for part of the time is at least this fast.
	if !busy {
		if took = max(took, apart); perSecond(bytes, took) < e.rate {
			return
		}
	}
	// A few packets at least, and no one interval, such as a stall, counts for over half.
	over := max(memory, timeFor(4*bulkPacket, e.rate), 2*took)
	e.rate = max(e.rate+(float64(bytes)-e.rate*took.Seconds())/over.Seconds(), e.least())
	if short {
		e.best = max(e.best, e.rate)
	} else if e.signal == AckSignal && ahead > 4*e.target() && behind > 4*e.target() {
		// Answers are too few to measure by, and no canary warns of drops: halve it each round trip.
		e.rate = max(e.rate*math.Pow(0.5, min(float64(apart)/float64(last.rtt()), 1)), e.least())
		e.best = e.rate
	}
	e.rate = min(e.rate, max(e.best, e.least()))
}

// discover starts pacing once a queue stands that holds more of our bytes than
// the law would put there.
func (e *Estimator) discover() {
	ts := &e.trips
	if ts.queue() <= e.target() {
		return
	}
	from := standing - 1
	for from < ts.len()-1 && ts.back(from+1).rtt()-ts.base > ts.back(from).at-ts.back(from+1).at && ts.back(0).received-ts.back(from).received < memory {
		from++
	}
	first, last := ts.back(from), ts.back(0)
	bytes := last.bytes - first.bytes
	rate := max(perSecond(bytes, last.received-first.received), e.burstRate(last))
	if rate*ts.queue().Seconds() >= ownPackets*bulkPacket && max(perSecond(bytes, last.at-first.at), e.burstRate(last)) > e.least() {
		if e.best == 0 || ts.broke(from+1) { // what was proven across a stall is far too little
			e.best = max(e.best, rate)
		}
		e.rate, e.found, e.queued = max(min(rate, e.best), e.least()), true, last.at
	}
}

// burstRate returns the rate that an answer proves: all that was sent after any
// earlier mark has crossed since then.
func (e *Estimator) burstRate(t trip) (rate float64) {
	const enough = 5 * bulkPacket // that one packet more or less matters little
	for i := 0; i < e.marks.len() && e.marks.back(i).at > t.at-lasting; i++ {
		if m := e.marks.back(i); m.at < t.at && t.bytes-m.bytes >= enough {
			rate = max(rate, perSecond(t.bytes-m.bytes, t.received-e.trips.base-m.at))
		}
	}
	return rate
}

// backlog returns the bytes that the model has in the queue now, given a round trip.
func (e *Estimator) backlog(t trip) float64 {
	// The queue is the most by which any stretch of time up to now was overfilled.
	now := e.total
	excess := func(m mark) float64 { return float64(now.bytes-m.bytes) - e.rate*(now.at-m.at).Seconds() }
	most := max(excess(t.mark)+e.rate*(t.rtt()-e.trips.base).Seconds(), 0)
	for i := 1; i < e.marks.len() && e.marks.back(i).at > t.at; i++ {
		most = max(most, excess(e.marks.back(i)))
	}
	return most
}

// windowPace returns the pace that brings the queue to its target.
func (e *Estimator) windowPace(now time.Duration) float64 {
	ts := &e.trips
	backlog := e.backlog(ts.back(0))
	if e.signal == AckSignal { // any one answer may have been put off
		for i := 1; i < min(standing, ts.len()); i++ {
			backlog = min(backlog, e.backlog(ts.back(i)))
		}
	} else if m, ok := e.probes.awaited(); ok && now-e.oneWay.back-m.at > ts.back(0).rtt() {
		// Its round trip is this long at least. So in an outage the backlog is all
		// that probes have not vouched for, and sending stops by itself.
		backlog = max(backlog, e.backlog(trip{m, now - e.oneWay.back}))
	}
	if now < e.drain.until {
		if packet := timeFor(bulkPacket, e.rate); packet > 2*e.tolerance() && e.drain.until-now < packet+EstimatorTick/2 {
			return 0 // so that the last probe finds no packet ahead of it
		}
		return drainGain*e.rate - backlog/EstimatorTick.Seconds()
	}
	return e.rate + (e.rate*e.target().Seconds()-backlog)/settle.Seconds()
}
