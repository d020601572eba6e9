package shaper

import "time"

const (
	// A canary follows so many packets: it adds 1% while no queue shows where the
	// limit is, a quarter of that while one does, and more to confirm a suspicion.
	canaryEvery, canaryRarely, canarySoon = 100, 400, 16
	// Every so often a canary is a train: the fewest packets that outlast one turn in a fair queue.
	trainEvery, train = 4, 3
	// Such a queue slows a train to two thirds of the link or less, if our data stands in it.
	outrunBy = 0.8
	// timingError is how far the hosts may move two answers apart.
	timingError = 200 * time.Microsecond
)

// A canary is a full-size probe, or a train of them.
type canary struct {
	mark
	count, answers int
	first, last    time.Duration // of the answers
}

// Canaries returns how many probes as large as a packet of data to send at once,
// right behind what Sent has counted. Ask after each batch of packets, and
// report the answers to CanaryEcho with this time. A caller that never asks
// leaves unnoticed a bottleneck that shows no delay.
func (e *Estimator) Canaries(now time.Duration) int {
	d := &e.drops
	var last mark
	if d.sent.len() > 0 {
		last = d.sent.back(0).mark
	}
	every := canaryEvery
	switch {
	case e.signal != ProbeSignal || now == last.at:
		return 0
	case now < d.trial.until:
		if every = 0; now-max(last.at, d.trial.from+EstimatorTick) < EstimatorTick*3/4 {
			return 0
		}
	case d.evidence > 0 || d.limit > 0 && d.clean < standing:
		every = canarySoon
	case d.limit > 0 && !d.fair || e.rivals.present(now):
		every = canaryEvery / 2
	case e.found && e.trips.queue() > e.target()*3/4:
		every = canaryRarely
	}
	if e.total.bytes-last.bytes < int64(every*bulkPacket) {
		return 0
	}
	n := 1
	if every > 0 && e.unexplained() && (d.fair || d.sent.pushed%trainEvery == 0) {
		n = train
	}
	if e.Sent(n * bulkPacket); d.limit > 0 {
		d.owed += float64(n * bulkPacket)
	}
	d.sent.push(canary{mark: mark{at: now, bytes: e.total.bytes}, count: n})
	d.open = min(d.open+1, d.sent.len())
	return n
}

// CanaryEcho reports the answer to a canary.
func (e *Estimator) CanaryEcho(sent, received time.Duration) {
	for i := range e.drops.open {
		if c := e.drops.sent.at(i); c.at == sent {
			if c.answers++; c.answers == 1 {
				c.first = received
			}
			c.last = received
		}
	}
}

// unexplained reports whether no queue that probes can see accounts for the rate.
func (e *Estimator) unexplained() bool {
	// On a radio that stutters, a load that fits sees slow trains by chance.
	telling := e.load.backlogged(e.total.at) || e.trips.jitter < leastTarget/2
	return !e.found || e.drops.fair || telling && e.load.crowded < 0.5 && !e.rivals.present(e.total.at)
}

// outrun reports whether a train crossed more slowly than we were sending, while
// probes met no queue. One queue for all cannot do that. A fair queue does, when
// our data stands in it and takes turns with the train, as Keshav showed.
func (e *Estimator) outrun(c canary) bool {
	ts := &e.trips
	took := c.last - c.first - 2*ts.jitter - timingError
	if c.answers != train || took <= 0 || !e.unexplained() || ts.least(ts.before(quietFor), 0)-ts.base > took {
		return false
	}
	return perSecond((train-1)*bulkPacket, took) < outrunBy*e.meanRate(c.at)
}
