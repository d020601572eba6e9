package main

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// Seeds above this draw a radio. Those up to it keep a link with no delay, whose
// queue the sender feels.
const lastSeedWithoutRadio = 1000

// weather is what a radio adds to a link's rate and loss. The zero value is no radio.
type weather struct {
	delay, jitter time.Duration // each way
	lossRun       float64
	// traced makes the link's rate the mean of a generated LTE trace.
	traced bool
}

func (l link) onRadio() bool { return l.weather != weather{} }

func (c *testCase) drawWeather() {
	if c.seed <= lastSeedWithoutRadio {
		return
	}
	const ms = time.Millisecond
	w := &c.link.weather
	w.delay = pick(c.seed, "delay", 3*ms, 25*ms, 100*ms)
	w.jitter = pick(c.seed, "jitter", 0, 10*ms)
	if c.link.loss > 0 {
		w.lossRun = pick(c.seed, "runs of loss", 0, 10.0)
	}
	// A trace halves the rate for seconds on end, and the rules need a load that
	// either fits or does not.
	if c.link.load < 0.5 || c.link.overloaded() {
		w.traced = pick(c.seed, "trace", true, false)
	}
	c.rateGiven = c.rateGiven && !w.traced // no rate would be right
}

// radioLink gives every run of a case the same trace, whose mean over the run is
// the link's rate.
func (c testCase) radioLink() radio.Link {
	l := c.link
	up := radio.Config{Rate: l.rate, Loss: l.loss, LossRun: l.lossRun, Delay: l.delay, Jitter: l.jitter}
	if l.traced {
		up.Rate, up.Trace = 0, radio.LTE(c.seed, l.rate, c.duration())
	}
	return radio.Uplink(up)
}

// prepareLink comes before any traffic, and returns the way to begin the harm.
func (c testCase) prepareLink(n *lab.Network) (harm func()) {
	if !c.link.onRadio() {
		return func() { n.Base.SetLink(c.link.inLab()) }
	}
	// Each run has losses of its own, as the judge takes rounds to be independent.
	r, link := n.Base.AddRadio(rand.Uint64()), c.radioLink()
	r.Set(link.Calm())
	return func() { r.Set(link) }
}

func (w weather) describe() string {
	text := fmt.Sprintf("%v each way", w.delay)
	if w.jitter > 0 {
		text += fmt.Sprintf(", jitter of %v", w.jitter)
	}
	if w.lossRun > 0 {
		text += fmt.Sprintf(", loss in runs of %g", w.lossRun)
	}
	if w.traced {
		text += ", an LTE trace"
	}
	return text
}
