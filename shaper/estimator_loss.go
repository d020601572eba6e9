package shaper

import (
	"math"
	"time"
)

const (
	// Loss is counted over about this many probes, or this long if that is less.
	lossProbes = 3000
	lossMemory = 30 * time.Second
	// outageRun is the longest run of lost probes that is taken for noise.
	outageRun = 16
)

// A tally counts probes and those of them that were lost, and forgets both slowly.
type tally struct {
	sent, lost float64
	at         time.Duration
}

// add counts an answer and the probes that were lost just before it.
func (t *tally) add(now time.Duration, lost int) {
	keep := math.Exp(-max(float64(lost+1)/lossProbes, float64(now-t.at)/float64(lossMemory)))
	t.sent, t.lost, t.at = t.sent*keep+float64(lost+1), t.lost*keep+float64(lost), now
}

// Loss returns how many probes were sent of late, and how many of them were
// lost at random, there or back. Outages and full queues are left out.
func (e *Estimator) Loss() (sent, lost float64) { return e.noise.sent, e.noise.lost }
