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

func (p *prober) answer(sent time.Duration) (m mark, lost int, ok bool) {
	for i := range min(p.open, p.sent.len()) {
		if m := p.sent.back(i); m.at == sent {
			// A long run is one outage, and says little about random loss.
			lost = p.open - 1 - i
			for range min(lost, outageRun) {
				p.loss += (1 - p.loss) / 64
			}
			p.loss -= p.loss / 64
			p.open = i
			return m, lost, true
		}
	}
	return mark{}, 0, false
}

// patience returns the length of a run of missing answers that random loss
// causes with less than the given chance.
func (p *prober) patience(chance float64) int {
	return int(math.Ceil(math.Log(chance) / math.Log(min(max(p.loss, chance), 0.95))))
}

// unanswered returns the nth of the probes sent after the last that was answered.
func (p *prober) unanswered(n int) (mark, bool) {
	if p.open < n {
		return mark{}, false
	}
	return p.sent.back(min(p.open-n, p.sent.len()-1)), true
}

// awaited returns the first probe that is unlikely to be missing by chance. A
// mistake costs only part of a tick's sending.
func (p *prober) awaited() (mark, bool) { return p.unanswered(p.patience(0.02)) }

// stalled reports whether answers are overdue: the link is out, or has slowed
// so much that the news is still in its queue.
func (e *Estimator) stalled(now time.Duration) bool {
	m, ok := e.probes.unanswered(max(standing, e.probes.patience(0.001)))
	if !ok || e.signal != ProbeSignal {
		return false
	}
	grace := 2*e.target() + EstimatorTick
	if e.rivals.present(now) {
		grace += savings
	}
	return now-m.at > e.trips.back(0).rtt()+e.oneWay.back+grace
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
		backoff := 2 * EstimatorTick << min(max(p.open-32, 0)/4, 10)
		return bytes > 0 && elapsed >= min(backoff, slowestProbe)
	}
	switch {
	case elapsed < EstimatorTick*3/4:
		return false
	case bytes >= probeShare:
		return true
	case e.load.fading && elapsed < min(e.trips.queue()/8, quietFor):
		return false // they would take much of what a fade leaves, and be old news
	case e.drain.covers(now), now < e.drops.trial.until+2*EstimatorTick:
		return true
	case e.found && e.total.waits > last.waits && elapsed >= 2*EstimatorTick && e.pace < e.rate/2, e.found && e.total.waits > last.waits && bytes > 0 && elapsed >= 3*EstimatorTick:
		return true // only an answer can open the window
	case e.found && !e.rivals.present(now) && e.meanRate(now) > e.least() && (e.load.fits(now) && e.trips.queue() > e.target() || e.trips.queue() > 2*longQueue && elapsed >= 2*EstimatorTick):
		return true // the lulls tell whose queue it is
	case e.rivals.present(now) && bytes > 0 && e.meanRate(now) > e.least() && elapsed >= 2*EstimatorTick:
		return true
	case bytes > 0 && elapsed >= lightInterval:
		return true
	}
	// Follow a burst with enough probes to tell its queue from jitter.
	followers := standing + int(8*p.loss)
	return p.sent.len() > followers && e.total.bytes-p.sent.back(followers).bytes >= 16*bulkPacket
}
