package shaper

import (
	"math"
	"time"
)

const (
	// A bottleneck that is full drops at least this share of the canaries, since
	// each comes right behind data that has taken what room there was.
	fullLoss = 0.35
	// leastNoise keeps any two losses from proving a full bottleneck.
	leastNoise = 0.02
	// A limit just past the edge drops far fewer, but one packet in each large sample.
	edgeLoss, edgeNoise = fullLoss / 3, leastNoise / 4
	// noiseMemory is the number of canaries over which noise is averaged.
	noiseMemory = 64
	// proof is the log of the odds against chance at which losses count: 10,000 to 1.
	proof = 9.2
	// spread is the first limit, as a multiple of the mean rate. A load that fits
	// then still passes, but no longer in bursts.
	spread = 2
	// While drops go on, the limit falls by deepCut. After that it climbs by climb
	// a second until they are back, and then stays nearCut below where they were.
	deepCut, climb, nearCut = 0.6, 0.3, 0.88
	// retryAfter is how long the limit then takes to get back there.
	retryAfter = 8 * time.Second
	// Lifting a limit that is needed costs a few images, so it is tried ever less often.
	mostLifted = 4
	// A trial sends so many canaries, a tick apart, and nothing else. If the
	// drops were of our making, all but one will pass.
	trialCanaries = 6
	// That is 1.6 Mbit/s, so one that fails is repeated at a quarter of the pace.
	slowTrial = 4 * EstimatorTick
)

// drops is the model of a bottleneck that drops and does not queue: a policer,
// a shallow buffer or a full one. Small probes slip through those, so full-size
// ones, canaries, are sent behind the data, and a sequential test (Page's CUSUM)
// tells a run of their losses from the radio's noise.
type drops struct {
	sent     ring[canary]
	open     int     // canaries with no verdict yet
	noise    float64 // the share of them that is lost at any rate
	before   float64 // noise, before the present suspicion
	evidence float64
	watched  bool // the caller asks for canaries

	trial trial

	limit  float64       // bytes a second; 0 for none
	edge   float64       // the limit at which drops came back; 0 while it is sought
	owed   float64       // bytes of canaries that the limit has yet to make room for
	cutAt  time.Duration // of the last cut
	lostAt time.Duration // when the last canary was lost
	cuts   int           // with no canary between them that passed
	lifted int           // times that a limit was lifted; each doubles the life of the next
	clean  int           // canaries that have passed since the last cut
	missed int           // and those that have not
}

// A trial comes before the first limit. It spares a link that loses large packets
// whatever the rate, or on the way back.
type trial struct {
	from, until time.Duration
	gap         time.Duration // between its canaries
	mean        float64       // the rate of sending that led to it
	sent, lost  int
	open        bool
}

func newTrial(now, gap time.Duration, mean float64) trial {
	return trial{from: now, until: now + 2*EstimatorTick + trialCanaries*gap, gap: gap, mean: mean, open: true}
}

// judge gives a verdict on the canaries that a probe's answer has overtaken. Those
// lost with a run of probes were lost to an outage, and count for nothing.
func (e *Estimator) judge(probe mark, outage bool) {
	d := &e.drops
	// A large answer takes longer on the way back than a small one.
	for ; d.open > 0 && d.sent.back(d.open-1).at < probe.at-EstimatorTick/2; d.open-- {
		c := d.sent.back(d.open - 1)
		if c.purpose == inPause {
			e.fair.measured(c)
			continue
		} else if c.count > 1 {
			e.suspect(c)
		}
		if t := &d.trial; t.open && c.purpose == onTrial && c.at > t.from {
			if t.sent++; c.answers == 0 {
				t.lost++
			}
		}
		if c.answers == 0 {
			e.rivals.dropped++
			d.lostAt = c.at
		} else {
			e.rivals.passed++
		}
		if d.trial.open || outage && c.answers == 0 || c.at < d.cutAt+EstimatorTick {
			continue
		}
		if d.evidence == 0 {
			d.before = d.noise
		}
		least, excess := leastNoise, fullLoss
		if d.edge > 0 {
			least, excess = edgeNoise, edgeLoss
		}
		noise := min(max(d.before, e.probeLoss(), least), 1-leastNoise)
		full := noise + (1-noise)*excess
		if c.answers > c.count/2 {
			d.noise -= d.noise / noiseMemory
			d.evidence = max(d.evidence+math.Log((1-full)/(1-noise)), 0)
			d.clean++
			continue
		}
		d.missed++
		// A limit that creeps up to the edge must not teach that drops are normal.
		if d.noise < fullLoss/2 && (d.limit == 0 || d.clean < noiseMemory/2) {
			d.noise += (1 - d.noise) / noiseMemory
		}
		if d.evidence += math.Log(full / noise); d.evidence >= proof {
			e.cut(c.at)
		}
	}
	if t := &d.trial; t.open && probe.at > t.until+EstimatorTick/2 {
		t.open, d.cutAt = false, e.total.at
		e.conclude()
	}
}

// probeLoss returns the share of small probes that are lost at random.
func (e *Estimator) probeLoss() float64 {
	sent, lost := e.Loss()
	return lost / max(sent, 1)
}

// conclude acts on a trial.
func (e *Estimator) conclude() {
	d := &e.drops
	failed := d.trial.sent < standing || d.trial.lost > 1
	queued := e.trips.least(e.trips.before(quietFor/2), 0)-e.trips.base > leastTarget+e.tolerance()
	switch {
	case failed && queued && !e.found && e.trips.base > longQueue:
		// The buffer has been full since before our first probe, so most of its queue is in the base.
		d.limit = deepCut * d.trial.mean
	case failed && !queued && d.trial.gap < slowTrial && d.noise < fullLoss:
		d.trial = newTrial(e.total.at, slowTrial, d.trial.mean)
	case failed:
		d.noise = (1 + d.noise) / 2
	case queued: // it outlasted the trial, so someone else overflows it
	case e.found && !e.load.fits(e.total.at):
		d.limit = min(spread*d.trial.mean, nearCut*e.rate)
	default:
		d.limit = spread * d.trial.mean
	}
}

// cut slows down after drops of what was sent up to a time.
func (e *Estimator) cut(at time.Duration) {
	d, now := &e.drops, e.total.at
	mean := e.meanRate(at)
	settled, again := d.clean >= 2*standing, now-d.cutAt <= time.Second
	if d.cuts++; settled {
		d.cuts = 1
	}
	// Canaries are dropped about twice as often as data.
	carried := math.Sqrt(float64(d.clean+1) / float64(d.clean+d.missed+1) / (1 - e.probeLoss()))
	d.noise, d.evidence, d.clean, d.missed, d.cutAt = d.before, 0, 0, 0, now
	switch {
	case e.rivals.present(now):
		e.rivals.overflowed(now, e.trips.most(e.trips.before(quietFor)))
		d.cuts = 0
	case !e.short():
		// A long queue, which the window deals with. One overflow may be a stranger's doing.
		if d.cuts = 0; again || !e.load.fits(now) {
			e.load.overloadedAt = now
		}
	case d.limit == 0 || d.limit <= e.least():
		d.limit, d.edge = 0, 0
		d.trial = newTrial(now, EstimatorTick, mean)
	case settled && carried < nearCut:
		d.limit *= max(carried, deepCut)
		d.edge = d.limit / nearCut
	case settled || d.edge > 0 && d.cuts <= 2:
		d.edge = d.limit
		d.limit *= nearCut
	default:
		d.limit, d.edge = min(deepCut*d.limit, nearCut*mean), 0
	}
	if e.trips.base > quietFor && !e.drain.open {
		// A buffer that was full before our first probe looks like a long way with a shallow one.
		e.drain.due, e.drain.deep = now, true
	}
	if d.limit > 0 {
		// A bucket that has run dry needs a rest before it has room for a canary.
		d.limit, d.owed = max(d.limit, e.least()), 2*train*bulkPacket
	}
}

// pace returns the limit for one tick, less what canaries have used of it.
func (d *drops) pace() float64 {
	repaid := min(d.owed, d.limit*EstimatorTick.Seconds()/2)
	d.owed -= repaid
	return d.limit - repaid/EstimatorTick.Seconds()
}

// relax raises a limit that holds back more than bursts while nothing is dropped,
// and lifts one that has long cost nothing.
func (e *Estimator) relax(elapsed time.Duration) {
	d, now := &e.drops, e.total.at
	if d.limit == 0 || d.evidence > proof/2 || d.clean < standing {
		return
	}
	if !e.load.backlogged(now) {
		if now-d.cutAt > forgetAfter<<d.lifted && e.load.fits(now) {
			d.limit, d.edge, d.lifted = 0, 0, min(d.lifted+1, mostLifted)
		}
		return
	}
	growth := climb
	if d.edge > 0 {
		// As in CUBIC: slowly near the edge, and ever faster once it is passed.
		growth = min((1-nearCut)/retryAfter.Seconds()+max(d.limit/d.edge-1, 0), climb)
	}
	if d.limit *= 1 + growth*elapsed.Seconds(); e.found && d.limit > spread*e.rate {
		d.limit, d.edge = 0, 0 // the window is the tighter bound
	}
}
