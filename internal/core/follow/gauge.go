package follow

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

const (
	// Many firewalls pass echoes and drop timestamp requests. So one goes along
	// with an echo this often, a few times, until one is answered.
	tryStampsEvery = 100 * time.Millisecond
	stampTries     = 8
	// stampsLapse is how long they may go unanswered before echoes take over.
	stampsLapse = time.Second
)

// A probe is one question to a host.
type probe struct {
	to      netip.Addr
	group   netip.Addr    // if valid, it travels as that group's data does
	stamp   time.Duration // the estimator's name for it
	size    int           // of a canary's IP packet; 0 for a small probe
	stamped bool          // asks for the host's time
}

// An answer is a probe that came back.
type answer struct {
	probe
	rtt, there time.Duration
}

// A gauge is an estimator and the probes that feed it.
type gauge struct {
	*shaper.Estimator
	to, group netip.Addr

	stamps     bool // the host answers timestamp requests
	tries      int
	triedAt    time.Duration
	answeredAt time.Duration
}

// advance is the gauge's part of a tick.
func (g *gauge) advance(now time.Duration, echo echoer, mtu int) {
	due := g.Advance(now)
	if !g.to.IsValid() {
		return
	}
	if g.canary(now, echo, mtu); !due {
		return
	}
	if g.stamps && g.Stalled() && now-g.answeredAt > stampsLapse {
		g.stamps, g.tries = false, 0
	}
	p := probe{to: g.to, group: g.group, stamp: now, stamped: g.stamps}
	echo.send(p)
	// The very first goes at once, to learn the host's clock before any queue has grown.
	answering := g.triedAt == 0 || g.Signal() == shaper.ProbeSignal && !g.Stalled()
	if !g.stamps && g.to.Is4() && answering && g.tries < stampTries && now-g.triedAt >= tryStampsEvery {
		p.stamped, g.tries, g.triedAt = true, g.tries+1, now
		echo.send(p)
	}
}

// canary sends the full-size probes that are due. Asking for the time keeps their answers small.
func (g *gauge) canary(now time.Duration, echo echoer, mtu int) {
	size := min(mtu, largestProbe)
	g.SetCanarySize(size)
	for range g.Canaries(now) {
		echo.send(probe{to: g.to, group: g.group, stamp: now, size: size, stamped: g.stamps})
	}
}

func (g *gauge) take(now time.Duration, a answer) {
	if a.stamped && !g.stamps && g.Signal() != shaper.ProbeSignal {
		return // a host that ignores echoes does not want to be probed
	}
	g.stamps, g.answeredAt = g.stamps || a.stamped, now
	switch {
	case a.size > 0:
		g.CanaryEcho(a.stamp, a.stamp+a.rtt)
	case a.stamped:
		g.EchoAt(a.stamp, a.there, a.stamp+a.rtt)
	default:
		g.Echo(a.stamp, a.stamp+a.rtt)
	}
}
