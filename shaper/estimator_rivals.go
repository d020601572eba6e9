package shaper

import (
	"math"
	"time"
)

const (
	// fairShare is the part of the link that we keep beside a queue that is not
	// ours. Yielding more would not shorten it.
	fairShare = 0.65
	// Rivals that keep a buffer so full that this part of the canaries is dropped,
	// over a whole round, do not heed drops as TCP does.
	heedless, truceRound = 0.3, time.Second
	// That share is sent in pulses of pulseGain times the capacity, with lullGain
	// between them for small topics. The contrast is what measures the capacity.
	pulseGain, lullGain = 1.5, 0.125
	pulseLength         = 2 * EstimatorTick
	// savings is how much unused share may be kept, so that a whole image leaves at once.
	savings = 200 * time.Millisecond
	// rivalry is how long the share is kept after the queue was last seen. It
	// spans the dips of TCP's sawtooth.
	rivalry = 2 * time.Second
	// patience spans one drain and the deep one that follows it.
	patience = drainEvery + 300*time.Millisecond
	// fitMemory is the time over which the capacity is fitted: about ten pulses.
	fitMemory = 700 * time.Millisecond
	// levelFor is how long a delay must keep coming back to one value to be the path's own.
	levelFor = 900 * time.Millisecond
)

// rivals is the model of a queue that others fill. Between two probes the link
// carries our bytes and theirs, so the answers are apart by
//
//	our bytes / capacity + their share × the time between the probes
//
// and a least-squares fit of that line gives the capacity, as in BART.
type rivals struct {
	since, until    time.Duration
	barred          time.Duration // no share is claimed before this
	capacity        float64       // bytes a second
	credit          float64       // bytes
	held            bool          // their queue stands now
	counted         time.Duration // since when canaries are
	passed, dropped int
	full            time.Duration // the round trip at which the buffer last overflowed
	cutAt           time.Duration
	bad             bool          // the last round was
	heldAt          time.Duration // when it was last proven to
	early           bool          // claimed for a load that fitted, without that patience
	roughAt         time.Duration // when the delay was last not level
	pulsing         bool
	paid            mark
	// Decayed sums of products of bytes, time between probes and time between answers.
	bb, bp, pp, ba, pa float64
}

func (r *rivals) present(now time.Duration) bool { return now < r.until }

// overflowed notes drops at a round trip.
func (r *rivals) overflowed(now, rtt time.Duration) {
	r.cutAt, r.full = now, rtt
	r.bb, r.bp, r.pp, r.ba, r.pa = 0, 0, 0, 0, 0 // what was dropped seemed to be carried
}

// truce gives up the share for a while if drops go on. Then the rivals may be
// shaperds that each keep a share, and the queue goes only if all stop at once.
func (e *Estimator) truce(now time.Duration) bool {
	r := &e.rivals
	if now-r.counted < truceRound {
		return false
	}
	// The end of TCP's slow start is as bad, but only once. And a load that fits is
	// not stopped for what may have been dropped on the way back.
	again := r.bad && (e.oneWay.known || !e.load.fits(now))
	if r.bad = r.dropped > standing && float64(r.dropped) > heedless*float64(r.dropped+r.passed); r.bad && again {
		e.best = min(e.best, r.capacity) / 2
		*r, e.load.overloadedAt = rivals{barred: now + standing*truceRound}, now
		return true
	}
	r.counted, r.passed, r.dropped = now, 0, 0
	return false
}

// Contest tells of other traffic in the path's queue that the caller knows of,
// and of the rate, in bit/s, at which both leave it.
func (e *Estimator) Contest(capacity int64) {
	if now, r := e.total.at, &e.rivals; r.present(now) {
		r.held, r.heldAt = true, now
	} else if e.signal == ProbeSignal && capacity > 0 {
		if e.best = float64(capacity) / 8; !e.found {
			e.rate, e.found, e.queued = fairShare*e.best, true, now
		}
		e.claim(now)
	}
}

func (e *Estimator) claim(now time.Duration) {
	e.rivals = rivals{
		since: now, until: now + rivalry, counted: now, heldAt: now, roughAt: now, cutAt: now - rivalry, held: true,
		capacity: e.best, credit: e.best * pulseLength.Seconds(), paid: e.total,
	}
}

// watch takes in the latest round trip.
func (e *Estimator) watch() {
	r, ts, now := &e.rivals, &e.trips, e.total.at
	last, previous := ts.back(0), ts.back(1)
	apart := last.at - previous.at
	// Overload claims nothing until a drain has had its chance: the others may be shaperds.
	patient := !e.load.fits(now) && last.at-e.emptyAt < patience
	if r.early = r.early && last.at-e.emptyAt < patience; r.early && patient {
		r.until = now
	}
	if !r.present(now) {
		r.held = false
		if e.found && now >= r.barred && e.foreign() && (e.seen.recurs(now) || !patient) {
			e.claim(now)
			r.early = e.load.fits(now)
			if e.signal == AckSignal {
				ts.base, r.capacity = ts.least(ts.before(quietFor), 0), e.best/2
			}
		}
		return
	}
	if e.truce(now) {
		return
	}
	// Without probes the capacity cannot be fitted, so the claim lapses and is made anew.
	// A short queue that now and then runs empty is of our own pulses, or of other shaperds.
	queue := ts.least(ts.before(quietFor), 0) - ts.base - e.target()
	if queue > peersQueue {
		r.heldAt = now
	}
	r.held = last.at < r.heldAt || r.held && e.emptyAt < r.heldAt
	if r.held && e.signal == ProbeSignal {
		r.until = now + rivalry
	}
	if last.at > r.since && e.signal == ProbeSignal && e.drops.evidence == 0 && (now-r.cutAt > rivalry || last.rtt() < r.full-pulseLength/2) {
		r.fit(float64(last.bytes-previous.bytes), apart.Seconds(), (last.received - previous.received).Seconds())
		r.capacity = max(r.capacity, e.least())
		e.best += (r.capacity - e.best) * min(apart.Seconds()/rivalry.Seconds(), 1)
	}
	// TCP's queue can rest too, so a load that loses nothing by waiting is in no hurry.
	// Drops disprove a level, unless they may have been on the way back.
	var wait time.Duration
	if e.load.fits(now) && e.oneWay.known {
		wait = forgetAfter
	}
	level, ok := e.level()
	if e.drops.evidence > 0 || now-r.cutAt <= rivalry {
		ok = ok && !e.oneWay.known && (e.load.fits(now) || ts.most(ts.before(lasting)) > level+leastTarget && last.at-r.since < 2*rivalry)
	}
	if !ok {
		r.roughAt = now
	}
	if ok && e.signal == ProbeSignal && last.at-r.since > levelFor && now-r.roughAt >= wait {
		e.oneWay.least += level - ts.base
		ts.base, r.held = level, false
	}
}

func (r *rivals) fit(b, p, a float64) {
	keep := math.Exp(-p / fitMemory.Seconds())
	r.bb, r.bp, r.pp, r.ba, r.pa = r.bb*keep+b*b, r.bp*keep+b*p, r.pp*keep+p*p, r.ba*keep+b*a, r.pa*keep+p*a
	// Without contrast between the intervals, the line could have any slope.
	spread := r.bb*r.pp - r.bp*r.bp
	if spread < r.bb*r.pp/8 || r.bb < 16*bulkPacket*bulkPacket {
		return
	}
	// No more than the pulses have tried can be known.
	tried := pulseGain * r.bb / r.bp
	fitted := 1 / max((r.ba*r.pp-r.pa*r.bp)/spread, 1/tried)
	if fitted < tried || fitted > r.capacity {
		r.capacity += (fitted - r.capacity) * min(p/(2*memory).Seconds(), 0.5)
	}
}

// pace returns the pace that keeps our share.
func (r *rivals) pace(total mark) float64 {
	share := fairShare * r.capacity
	r.credit += share*(total.at-r.paid.at).Seconds() - float64(total.bytes-r.paid.bytes)
	pulse := pulseGain * r.capacity * pulseLength.Seconds()
	r.credit, r.paid = min(max(r.credit, -pulse), share*savings.Seconds()), total
	r.pulsing = r.credit > pulse/2 || r.pulsing && r.credit > 0
	if r.pulsing {
		return pulseGain * r.capacity
	}
	return lullGain * r.capacity
}
