package follow

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/shaper"
)

// A Path follows one destination: a host or a multicast group.
type Path struct {
	link *Link
	addr netip.Addr
	// estimator is nil until user data is sent.
	estimator *shaper.Estimator
	group     bool
	member    bool  // followed only for a group's sake, and closed by the link
	leader    *Path // the host that a group is paced by

	listed bool          // in link.active
	used   time.Duration // when it last carried or acknowledged user data
	fresh  traffic       // since the last tick
	usage  float64       // bit/s, smoothed
	rate   int64
	// answered is the estimate when answers last came. A host that falls
	// silent holds the groups to it, and not to its own trickle.
	answered int64
}

type traffic struct {
	bytes   int
	waiting bool
}

// Path starts to follow a destination.
func (l *Link) Path(_ time.Duration, addr netip.Addr) *Path {
	if p := l.paths[addr.WithZone("")]; p != nil && p.member {
		p.member = false
		return p
	}
	p := &Path{link: l, addr: addr.WithZone(""), rate: l.options.Ceiling}
	p.group = addr.IsMulticast() || addr == netip.AddrFrom4([4]byte{255, 255, 255, 255})
	l.paths[p.addr] = p
	return p
}

// Close forgets the destination.
func (p *Path) Close() {
	l := p.link
	if l.paths[p.addr] == p {
		delete(l.paths, p.addr)
	}
	if p.listed {
		l.active = slices.DeleteFunc(l.active, func(q *Path) bool { return q == p })
	}
}

// Sent counts a packet of user data.
func (p *Path) Sent(now time.Duration, wireBytes int) {
	p.use(now)
	p.SentUrgent(wireBytes)
}

// Reaches tells a group of a host that reads it. The host is probed for as
// long as the group is sent user data.
func (p *Path) Reaches(host netip.Addr) {
	const mostPaths = 256
	l := p.link
	q := l.paths[host.WithZone("")]
	if q == nil {
		if !host.IsValid() || host.IsMulticast() || len(l.active) >= mostPaths {
			return
		}
		q = l.Path(p.used, host)
		q.member = true
	}
	q.use(max(q.used, p.used))
}

// SentUrgent counts a packet that is no reason to probe, such as discovery.
func (p *Path) SentUrgent(wireBytes int) {
	p.link.window.sent(wireBytes)
	if !p.listed {
		return
	}
	p.fresh.bytes += wireBytes
	if p.group {
		p.link.groups.bytes += wireBytes
	}
}

// Waiting notes that data for the destination was left queued.
func (p *Path) Waiting(time.Duration) {
	p.fresh.waiting = true
	if p.group {
		p.link.groups.waiting = true
	}
}

// RoundTrip reports the time from a HEARTBEAT to its ACKNACK.
func (p *Path) RoundTrip(now, rtt time.Duration) {
	if p.estimator != nil {
		p.estimator.Ack(now-rtt, now)
	}
}

func (p *Path) use(now time.Duration) {
	l := p.link
	p.used = now
	if !p.listed {
		p.listed = true
		l.active = append(l.active, p)
		if p.estimator == nil {
			p.estimator = shaper.NewEstimator(shaper.EstimatorOptions{
				Floor: l.options.Floor, Ceiling: l.options.Ceiling, Probe: l.echo != nil && !p.group,
			})
		}
	}
	l.wake()
}

// advance is the path's part of a tick. It reports whether it needs another.
func (p *Path) advance(now, elapsed time.Duration) (busy bool) {
	const smoothing = 100 * time.Millisecond
	fresh, groups := p.fresh, p.link.groups
	p.fresh = traffic{}
	p.usage = (p.usage*smoothing.Seconds() + float64(8*fresh.bytes)) / (smoothing + elapsed).Seconds()
	// What goes to a group is taken to cross every path's bottleneck.
	if p.estimator.Sent(groups.bytes); !p.group {
		p.estimator.Sent(fresh.bytes)
	}
	// Data behind a flow controller is not reported as waiting, but may use up the rate.
	if fresh.waiting || groups.waiting || p.rate > 0 && p.usage > 0.9*float64(p.rate) {
		p.estimator.Waiting()
	}
	if p.estimator.Advance(now) {
		p.link.echo.send(p.addr, now)
	}
	return fresh.bytes > 0 || p.estimator.Busy()
}

// WantsRoundTrips reports whether readers should be asked to answer heartbeats,
// because the path carries more than a trickle and probes do not measure it.
func (p *Path) WantsRoundTrips() bool {
	const trickle = 200_000 // bit/s
	return p.listed && p.estimator.Signal() != shaper.ProbeSignal && (p.usage > trickle || p.estimator.Rate() > 0 && p.estimator.Signal() == shaper.AckSignal)
}

// Rate returns the pace in bit/s, or 0 for no limit.
func (p *Path) Rate() int64 { return p.rate }

// Loss returns decayed counts of the probes sent on the path and of those lost
// at random on their round trip. A group has those of the host that paces it.
func (p *Path) Loss() (sent, lost float64) {
	if p.leader != nil {
		p = p.leader
	}
	if p.estimator == nil {
		return 0, 0
	}
	return p.estimator.Loss()
}

// Status describes the estimate.
func (p *Path) Status() status.Rate {
	s := status.Rate{BitsPerSecond: float64(p.rate), Source: sourceNone}
	e := p.estimator
	if p.leader != nil {
		e = p.leader.estimator
	}
	if e != nil && e.Signal() != shaper.NoSignal {
		s.Source, s.DelaySeconds = sourceProbe, e.Delay().Seconds()
		if e.Signal() == shaper.AckSignal {
			s.Source = sourceAckNack
		}
	}
	if local, ok := p.link.window.status(); ok && p.listed && (p.rate == 0 || s.Source == sourceNone) {
		return local
	}
	return s
}
