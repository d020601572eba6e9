package shaper

import (
	"math"
	"time"
)

const (
	// lightInterval is the time between probes beside a trickle of data.
	lightInterval = 250 * time.Millisecond
	// slowestProbe ends the back-off from a peer that never answers.
	slowestProbe = 16 * time.Second
	// probeShare is the data, in bytes, that pays for one probe: at 60 bytes
	// each, probes then add 2% at most.
	probeShare = 2 * bulkPacket
)

// A prober matches answers to probes.
type prober struct {
	sent ring[mark]
	open int     // probes sent after the last that was answered
	loss float64 // moving average
}

func newProber() prober { return prober{sent: newRing[mark](256), loss: 0.1} }

func (p *prober) answer(sent time.Duration) (mark, bool) {
	for i := range min(p.open, p.sent.len()) {
		if m := p.sent.back(i); m.at == sent {
			// A long run is one outage, and says little about random loss.
			for range min(p.open-1-i, 16) {
				p.loss += (1 - p.loss) / 64
			}
			p.loss -= p.loss / 64
			p.open = i
			return m, true
		}
	}
	return mark{}, false
}

// patience returns the length of a run of missing answers that random loss
// would hardly ever cause.
func (p *prober) patience() int {
	const chance = 0.001
	return max(standing, int(math.Ceil(math.Log(chance)/math.Log(min(max(p.loss, chance), 0.95)))))
}

// stalled reports whether answers are overdue: the link is out, or has slowed
// so much that the news is still in its queue.
func (e *Estimator) stalled(now time.Duration) bool {
	return e.signal == ProbeSignal && e.probes.open >= standing && e.overdue(now, e.probes.patience())
}

// overdue reports whether n probes in a row should have been answered by now.
func (e *Estimator) overdue(now time.Duration, n int) bool {
	p := &e.probes
	if p.open < n {
		return false
	}
	asked := p.sent.back(min(p.open-n, p.sent.len()-1)).at
	return now-asked > e.trips.back(0).rtt()+2*e.target()+EstimatorTick
}

func (e *Estimator) probeDue(now time.Duration) bool {
	p := &e.probes
	if p.sent.len() == 0 {
		return e.total.bytes > 0
	}
	last := p.sent.back(0)
	elapsed, bytes := now-last.at, e.total.bytes-last.bytes
	if e.signal != ProbeSignal {
		// Enough to get through loss and a long round trip, then ever fewer.
		backoff := 2 * EstimatorTick << min(p.open/4, 10)
		return bytes > 0 && elapsed >= min(backoff, slowestProbe)
	}
	switch {
	case elapsed < EstimatorTick*3/4:
		return false
	case bytes >= probeShare:
		return true
	case e.phase == contesting && (now == e.cycle.at || now == e.cycle.ended):
		return e.total.waits > last.waits // time the pulse
	case now < e.sounding.until+EstimatorTick:
		return elapsed >= 2*EstimatorTick
	case bytes > 0 && elapsed >= 3*EstimatorTick && (e.phase == draining || e.phase == contesting || e.total.waits > last.waits && e.overdue(now, 1)):
		return true
	case bytes > 0 && elapsed >= lightInterval:
		return true
	}
	// Follow a burst with enough probes to tell its queue from jitter.
	followers := standing + int(8*p.loss)
	return p.sent.len() > followers && e.total.bytes-p.sent.back(followers).bytes >= 16*bulkPacket
}
