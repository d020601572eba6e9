package path

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/follow"
	"github.com/shaperd/shaperd/shaper"
)

// Below minMTU, the headers of a fragment would leave no room for data.
const minMTU = 256

// A Path is the way to one destination.
type Path struct {
	table   *Table
	addr    netip.Addr
	rule    config.Destination
	holders int

	peer     [6]byte       // the next hop's link address
	peerSeen time.Duration // when the kernel last chose it

	mtu, routeMTU int
	checked       time.Duration // when routeMTU was read
	probed        int           // the largest packet lately sent with "don't fragment"
	probedAt      time.Duration
	sentAt        time.Duration

	sched    *shaper.Destination
	rate     shaper.Rate
	estimate *follow.Path // nil at a fixed rate

	loss       lossEstimate
	readers    readerPace
	answerTime time.Duration
}

// Hold keeps the path in the table, until as many calls of Release.
func (p *Path) Hold() { p.holders++ }

// Release undoes Hold.
func (p *Path) Release() { p.holders-- }

// Addr returns the destination.
func (p *Path) Addr() netip.Addr { return p.addr }

// MTU returns the size of the largest IP packet to send.
func (p *Path) MTU() int { return p.mtu }

// Controller returns the controller that the destination's rule names.
func (p *Path) Controller() string { return p.rule.Controller }

// Destination returns the path's place in the scheduler.
func (p *Path) Destination() *shaper.Destination { return p.sched }

// Peer returns the next hop's link address.
func (p *Path) Peer() [6]byte { return p.peer }

// Routed notes the next hop that the kernel chose for a packet.
func (p *Path) Routed(now time.Duration, peer [6]byte) { p.peer, p.peerSeen = peer, now }

func (p *Path) configure(now time.Duration) {
	t := p.table
	p.rule, p.mtu = t.cfg.Destination(p.addr), 65535
	for _, mtu := range [...]int{t.link.MTU, p.routeMTU, t.iface.MTU, p.rule.MTU} {
		if mtu > 0 {
			p.mtu = min(p.mtu, max(mtu, minMTU))
		}
	}
	p.pace(now)
}

// needsCheck reports whether the kernel may have learnt another MTU: at once
// after a probe, each second while in use, and otherwise every five.
func (p *Path) needsCheck(now time.Duration) bool {
	return p.checked <= p.probedAt || now-p.checked > 30*time.Second || now-p.checked >= time.Second && p.sentAt > p.checked
}

// ProbesMTU reports whether a packet of this size should say "don't fragment".
// Few do. That is enough for the kernel to learn of a narrower path, and where
// the ICMP for it is filtered, routers still fragment and deliver the rest.
func (p *Path) ProbesMTU(now time.Duration, size int) bool {
	const every = 10 * time.Second
	if now-p.probedAt >= every {
		p.probed, p.probedAt = 0, now
	}
	if size <= p.probed {
		return false
	}
	p.probed = size
	return true
}

// pace sets the lowest of the rule's rate, the readers' and the estimate's.
func (p *Path) pace(now time.Duration) {
	rate := shaper.Rate{BitsPerSecond: lower(p.rule.Rate, p.readers.rate), PacketsPerSecond: p.rule.PacketsPerSecond}
	var batch time.Duration // a rate that the user gave keeps its bound on bursts
	if f := p.table.follow; f != nil {
		if p.estimate == nil {
			p.estimate = f.Path(now, p.addr)
		}
		p.estimate.SetMTU(p.mtu)
		if found := p.estimate.Rate(); lower(rate.BitsPerSecond, found) == found {
			rate.BitsPerSecond, batch = found, p.estimate.Batch()
		}
	}
	if p.sched.SetBatch(batch); rate != p.rate {
		p.rate = rate
		p.sched.SetRate(now, rate)
	}
}

// lower returns the lower of two rates, of which 0 is no limit.
func lower(a, b int64) int64 {
	if a == 0 || b == 0 {
		return a + b
	}
	return min(a, b)
}

func (p *Path) unfollow() {
	if p.estimate != nil {
		p.estimate.Close()
		p.estimate = nil
	}
}

// Sent notes a packet that left: discovery if it is urgent, else user data.
func (p *Path) Sent(now time.Duration, wireBytes int, urgent bool) {
	switch p.sentAt = now; {
	case p.estimate == nil:
	case urgent:
		p.estimate.SentUrgent(wireBytes)
	case p.estimate.Sent(now, wireBytes):
		p.pace(now)
	}
}

// Waiting notes that only the path's rate holds data back.
func (p *Path) Waiting(now time.Duration) {
	if p.estimate != nil {
		p.estimate.Waiting(now)
	}
}

// RoundTrip notes how long a heartbeat took to be acknowledged with nothing missing.
func (p *Path) RoundTrip(now, rtt time.Duration) {
	if p.estimate != nil {
		p.estimate.RoundTrip(now, rtt)
	}
}

// WantsRoundTrips reports whether the rate depends on readers answering heartbeats.
func (p *Path) WantsRoundTrips() bool { return p.estimate != nil && p.estimate.WantsRoundTrips() }

// Reaches names a host that reads the group, while the path WantsRoundTrips.
func (p *Path) Reaches(host netip.Addr) { p.estimate.Reaches(host) }

// Silence returns for how long the path has been out, as far as probes tell, or 0.
func (p *Path) Silence(now time.Duration) time.Duration {
	const least = 250 * time.Millisecond
	if p.estimate == nil {
		return 0
	}
	return p.estimate.Silence(now, least)
}

// bestRate returns the most that the path can get, in bit/s, or 0 if that is not known.
func (p *Path) bestRate() int64 { return lower(p.table.iface.Rate, p.rate.BitsPerSecond) }

// Status describes the path, but for its traffic.
func (p *Path) Status() status.Destination {
	d := status.Destination{Link: p.table.iface.Name, Address: p.addr.String(), MTU: p.mtu, Loss: max(p.loss.share(), p.Noise()), Rate: fixedRate(p.bestRate())}
	switch rate := p.readers.rate; {
	case rate != 0 && rate == p.bestRate() && rate != p.table.iface.Rate:
		d.Rate.Source = "reader"
	case p.estimate != nil && (p.rule.Rate == 0 || p.rate.BitsPerSecond < p.rule.Rate):
		d.Rate = p.estimate.Status()
	}
	return d
}
