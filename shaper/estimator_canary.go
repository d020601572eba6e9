package shaper

import "time"

const (
	// A canary follows so many packets: it adds 1% while no queue shows where the
	// limit is, a quarter of that while one does, and more to confirm a suspicion.
	canaryEvery, canaryRarely, canarySoon = 100, 400, 16
	// So many may await a verdict. More would push the oldest out of memory unjudged.
	// The rest of that memory is for a trial and a pause.
	mostOpen, canariesKept = 32, 64
)

// A canary is a full-size probe, or a train of them.
type canary struct {
	mark
	count, answers      int
	first, middle, last time.Duration // of the answers
	size                int           // of each
	purpose             purpose
}

// A purpose is what a canary is sent to show.
type purpose uint8

const (
	behindData purpose = iota // whether data is dropped
	inPause                   // the rate of a fair queue
	onTrial                   // whether it is dropped with no data ahead of it
)

// half returns the number of answers after which a train is timed.
func (c canary) half() int { return c.count - c.count/2 }

// SetCanarySize tells how many bytes a canary has, if that is not 1500.
func (e *Estimator) SetCanarySize(bytes int) { e.canarySize = max(bytes, 1) }

// Canaries returns how many probes as large as a packet of data to send at once,
// right behind what Sent has counted. Ask after each batch of packets, and
// report the answers to CanaryEcho with this time. A caller that never asks
// leaves unnoticed a bottleneck that shows no delay.
func (e *Estimator) Canaries(now time.Duration) int {
	d := &e.drops
	d.watched = true
	var last mark
	if d.sent.len() > 0 {
		last = d.sent.back(0).mark
	}
	every := canaryEvery
	switch {
	case e.signal != ProbeSignal || now == last.at:
		return 0
	case now < e.fair.until:
		n := e.fair.train
		if n == 0 {
			return 0
		}
		e.fair.train = 0
		return e.release(canary{mark: mark{at: now}, count: n, purpose: inPause})
	case now < d.trial.until:
		// Data stops at the tick after the trial began.
		if e.total.at == d.trial.from || now-max(last.at, d.trial.from+EstimatorTick) < d.trial.gap*3/4 {
			return 0
		}
		return e.release(canary{mark: mark{at: now}, count: 1, purpose: onTrial})
	case d.open >= mostOpen:
		return 0
	case e.fair.slow > 0 && d.open > 0:
		return 0 // trains would queue behind each other
	case d.evidence > 0 || e.fair.slow > 0 || d.limit > 0 && d.clean < standing:
		every = canarySoon
	case d.limit > 0 || e.rivals.present(now):
		every = canaryEvery / 2
	case e.found && e.trips.queue() > e.target()*3/4:
		every = canaryRarely
	}
	if e.total.bytes-last.bytes < int64(every*bulkPacket) {
		return 0
	}
	n := 1
	if e.unexplained() && (e.fair.slow > 0 || d.sent.pushed%trainEvery == 0) {
		n = packetsFor(standing*e.trips.jitter, e.meanRate(now), train, 4*train)
	}
	return e.release(canary{mark: mark{at: now}, count: n})
}

// release counts canaries as sent, and returns how many they are.
func (e *Estimator) release(c canary) int {
	d := &e.drops
	if e.Sent(c.count * e.canarySize); d.limit > 0 {
		d.owed += float64(c.count * e.canarySize)
	}
	c.bytes, c.size = e.total.bytes, e.canarySize
	d.sent.push(c)
	d.open = min(d.open+1, d.sent.len())
	return c.count
}

// CanaryEcho reports the answer to a canary.
func (e *Estimator) CanaryEcho(sent, received time.Duration) {
	for i := range e.drops.open {
		if c := e.drops.sent.at(i); c.at == sent {
			if c.answers++; c.answers == 1 {
				c.first = received
			}
			if c.answers == c.half() {
				c.middle = received
			}
			c.last = received
		}
	}
}
