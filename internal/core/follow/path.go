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
	estimator *gauge
	// asGroup measures a group's own queue, by probes to one of its readers.
	asGroup *gauge
	mtu     int
	group   bool
	member  bool  // followed only for a group's sake, and closed by the link
	leader  *Path // the host that a group is paced by

	listed bool          // in link.active
	used   time.Duration // when it last carried or acknowledged user data
	fresh  traffic       // since the last tick
	usage  float64       // bit/s, smoothed
	rate   int64
	start  slowStart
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
	p := &Path{link: l, addr: addr.WithZone(""), rate: l.options.Ceiling, mtu: largestProbe}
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
	if l.latest == p {
		l.latest = nil
	}
	if p.listed {
		l.active = slices.DeleteFunc(l.active, func(q *Path) bool { return q == p })
	}
}

// Sent counts a packet of user data, and reports whether that has changed Rate.
func (p *Path) Sent(now time.Duration, wireBytes int) (changed bool) {
	p.use(now)
	p.SentUrgent(wireBytes)
	p.link.latest = p
	return p.start.spend(now, wireBytes)
}

// SetMTU sets the size of the largest IP packet that the path takes.
func (p *Path) SetMTU(mtu int) { p.mtu = mtu }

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
	if l.echo == nil || !p.addr.Is4() || !p.addr.IsMulticast() || !host.Is4() {
		return
	}
	// It keeps to one reader for as long as that one answers.
	if g := p.asGroup; g == nil || g.to != host && g.Signal() == shaper.NoSignal && q.estimator.Signal() == shaper.ProbeSignal && !l.answers(g.to) {
		p.asGroup = l.newGauge(host, p.addr)
	}
}

func (l *Link) answers(host netip.Addr) bool {
	p := l.paths[host]
	return p != nil && p.listed && p.estimator.Signal() == shaper.ProbeSignal
}

// newGauge returns a gauge that probes a host, if that is valid and allowed.
func (l *Link) newGauge(host, group netip.Addr) *gauge {
	if l.echo == nil {
		host = netip.Addr{}
	}
	o := shaper.EstimatorOptions{Floor: l.options.Floor, Ceiling: l.options.Ceiling, Probe: host.IsValid()}
	return &gauge{Estimator: shaper.NewEstimator(o), to: host, group: group}
}

// probed returns the gauge that the path's probes feed, or nil.
func (p *Path) probed() *gauge {
	if p.group {
		return p.asGroup
	}
	return p.estimator
}

// own returns the gauge that knows most of the path's own queue.
func (p *Path) own() *gauge {
	if g := p.asGroup; g != nil && g.Signal() == shaper.ProbeSignal && (!g.Stalled() || p.link.answers(g.to) && !p.link.paths[g.to].estimator.Stalled()) && (g.Capacity() > 0 || p.estimator.Capacity() == 0) {
		return g
	}
	return p.estimator
}

// Silence returns for how long probes have gone unanswered, once that is more than
// chance and at least so long, or else 0.
func (p *Path) Silence(now, least time.Duration) time.Duration {
	// After some seconds of it, the estimator forgets that it had a signal.
	if g := p.own(); g != nil && g.answeredAt != 0 && now-g.answeredAt >= least && (g.Stalled() || g.Signal() == shaper.NoSignal) {
		return now - g.answeredAt
	}
	return 0
}

func (p *Path) canary(now time.Duration) {
	if g := p.probed(); g != nil {
		g.canary(now, p.link.echo, p.mtu)
	}
}

// SentUrgent counts a packet that is no reason to probe, such as discovery.
func (p *Path) SentUrgent(wireBytes int) {
	p.link.window.sent(wireBytes)
	p.link.others.ours += int64(wireBytes)
	if !p.listed {
		return
	}
	p.fresh.bytes += wireBytes
	if g := p.probed(); g != nil {
		g.Sent(wireBytes)
	}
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
	}
	if p.estimator == nil {
		host := p.addr
		if p.group {
			host = netip.Addr{}
		}
		p.estimator, p.start = l.newGauge(host, netip.Addr{}), newSlowStart(now, l.echo != nil)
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
	p.estimator.Sent(groups.bytes)
	// Data behind a flow controller is not reported as waiting, but may use up the rate.
	waiting := fresh.waiting || groups.waiting || p.rate > 0 && p.usage > 0.9*float64(p.rate)
	busy = fresh.bytes > 0
	for _, g := range [...]*gauge{p.estimator, p.asGroup} {
		if g == nil {
			continue
		}
		if waiting {
			g.Waiting()
		}
		g.advance(now, p.link.echo, p.mtu)
		busy = busy || g.Busy()
	}
	return busy
}

// WantsRoundTrips reports whether readers should be asked to answer heartbeats,
// because the path carries more than a trickle and probes do not measure it.
func (p *Path) WantsRoundTrips() bool {
	const trickle = 200_000 // bit/s
	return p.listed && p.estimator.Signal() != shaper.ProbeSignal && (p.usage > trickle || p.estimator.Rate() > 0 && p.estimator.Signal() == shaper.AckSignal)
}

// Rate returns the pace in bit/s, or 0 for no limit.
func (p *Path) Rate() int64 {
	if limit := p.start.limit(); limit > 0 && (p.rate == 0 || limit < p.rate) {
		return limit
	}
	return p.rate
}

// Batch returns how much of the rate may leave at once, or 0 for the usual.
func (p *Path) Batch() time.Duration {
	if g := p.own(); g != nil {
		return g.Batch()
	}
	return 0
}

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

// Status describes the capacity that has been measured, if any has.
func (p *Path) Status() status.Rate {
	s := status.Rate{BitsPerSecond: float64(p.link.options.Ceiling), Source: sourceNone}
	e := p.own()
	if p.leader != nil {
		e = p.leader.estimator
	}
	found := e != nil && e.Capacity() > 0
	if found && (s.BitsPerSecond == 0 || float64(e.Capacity()) < s.BitsPerSecond) {
		s.BitsPerSecond = float64(e.Capacity())
	}
	if e != nil && e.Signal() != shaper.NoSignal {
		s.Source, s.DelaySeconds = sourceProbe, e.Delay().Seconds()
		if e.Signal() == shaper.AckSignal {
			s.Source = sourceAckNack
		}
	}
	if local, ok := p.link.window.status(); ok && p.listed && (!found || s.Source == sourceNone || p.rate > int64(local.BitsPerSecond)) {
		return local
	}
	return s
}
