// Package follow finds the rate of a link that has none configured.
//
// A queue on this host shows in the socket's backlog, and Link.Room keeps it
// short. A queue out of sight shows in round trips, from which each Path
// estimates a rate. Both are always at work, since either queue may be the
// one that fills. Everything belongs to the pipeline's goroutine.
package follow

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/shaper"
)

// The sources of a rate, as status names them.
const (
	sourceNone         = "none"
	sourceBackpressure = "backpressure"
	sourceAckNack      = "acknack"
	sourceProbe        = "probe"
)

const (
	// visitEvery bounds the work of Tick when there are many paths.
	visitEvery = 500 * time.Microsecond
	// activeFor is how long a path counts as in use after its last user data.
	activeFor = 2 * time.Second
)

// Options configures a Link.
type Options struct {
	Interface      string
	Floor, Ceiling int64 // bit/s, for each path; 0 is the default
	Probe          bool  // may send ICMP echo requests
	Log            *slog.Logger
}

// A Link follows one interface.
type Link struct {
	options   Options
	echo      echoer // nil if probes are off
	window    window
	others    others
	contested bool         // others were at work at the last look
	devices   *deviceTable // nil if probes are off
	paths     map[netip.Addr]*Path
	active    []*Path
	latest    *Path   // the last to send since Tick was called
	groups    traffic // what all multicast groups sent since the last tick
	ticked    time.Duration
	next      time.Duration
}

// An echoer sends probes and collects their answers, without waiting.
type echoer interface {
	send(probe)
	receive() (answer, bool)
	close()
}

// New returns a Link. It opens no socket until there is someone to probe.
func New(o Options) *Link {
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	l := &Link{options: o, window: newWindow(), paths: map[netip.Addr]*Path{}, next: packet.Never}
	if o.Probe {
		l.echo, l.devices = newPinger(o.Interface, o.Log), openDeviceTable(o.Interface)
		l.others.total = l.devices.sent
	}
	return l
}

// Close closes the probe's sockets.
func (l *Link) Close() {
	if l.echo != nil {
		l.echo.close()
		l.devices.close()
	}
}

// Room returns how many bytes may go to the kernel now. If that is none, retry
// is the time at which to ask again. It calls backlog only when it must.
func (l *Link) Room(now time.Duration, backlog func() int) (bytes int, retry time.Duration) {
	return l.window.room(now, backlog, len(l.active) > 1)
}

// Tick updates the rates and sends the probes that are due. Call it after each
// flush, so that probes follow the data, and again at next at the latest. It
// reports whether any path has a new Rate or WantsRoundTrips.
func (l *Link) Tick(now time.Duration) (changed bool, next time.Duration) {
	if p := l.latest; p != nil {
		l.latest = nil
		p.canary(now)
	}
	if now < l.next {
		return false, l.next
	}
	elapsed := now - l.ticked
	l.ticked, l.next = now, packet.Never
	l.collect(now)
	l.active = slices.DeleteFunc(l.active, func(p *Path) bool {
		if p.listed = now-p.used < activeFor; !p.listed && p.member {
			delete(l.paths, p.addr)
		}
		return !p.listed
	})
	l.contest(now)
	for _, p := range l.active {
		if p.advance(now, elapsed) {
			l.wake()
		}
		changed = p.start.advance(now, p.own().Estimator, p.usage) || changed || p.WantsRoundTrips()
	}
	l.groups = traffic{}
	l.window.extra = l.allowance()
	return l.share() || changed, l.next
}

// contest claims a share of the interface for the paths, while the window holds
// them back and other traffic passes.
func (l *Link) contest(now time.Duration) {
	if now-l.window.full > 2*countOver && !l.contested {
		return
	}
	if now-l.others.at < countOver {
		return
	}
	var rate int64
	if rate, l.contested = l.others.rate(now); !l.contested {
		return
	}
	for _, p := range l.active {
		if g := p.probed(); g != nil {
			g.Contest(rate / int64(len(l.active)))
		}
	}
}

// wake asks for a tick as soon as one is allowed.
func (l *Link) wake() {
	if l.next == packet.Never {
		l.next = l.ticked + max(shaper.EstimatorTick, time.Duration(len(l.active))*visitEvery)
	}
}

// collect hands the answers that have come to their paths.
func (l *Link) collect(now time.Duration) {
	if l.echo == nil {
		return
	}
	for range 256 + 4*len(l.active) {
		a, ok := l.echo.receive()
		if !ok {
			return
		}
		if p := l.paths[cmp.Or(a.group, a.to)]; p != nil && p.probed() != nil {
			p.probed().take(now, a)
		}
	}
}

// Status describes the queue on this host while that sets the pace, and
// otherwise the path that carries most.
func (l *Link) Status() status.Rate {
	if rate, ok := l.window.status(); ok {
		return rate
	}
	var busiest *Path
	for _, p := range l.active {
		if busiest == nil || p.usage > busiest.usage {
			busiest = p
		}
	}
	if busiest == nil {
		return status.Rate{BitsPerSecond: float64(l.options.Ceiling), Source: sourceNone}
	}
	return busiest.Status()
}
