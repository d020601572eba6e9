package pipeline

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/follow"
	"github.com/shaperd/shaperd/shaper"
)

// A destination is a host or a multicast group.
type destination struct {
	addr    netip.Addr
	rule    config.Destination
	sched   *shaper.Destination
	rate    shaper.Rate
	path    *follow.Path // nil at a fixed rate
	streams []*stream
	control *stream // nil until it is needed

	peer     [6]byte       // the next hop's link address
	peerSeen time.Duration // when the kernel last chose it
	mtu      int
	pathMTU  int
	checked  time.Duration // when pathMTU was read
	probed   int           // the largest packet lately sent with "don't fragment"
	probedAt time.Duration

	loss        lossEstimate
	readers     readerPace
	answerTime  time.Duration // from a heartbeat to its answer
	queuedBytes int
	meter       meter
}

// Below this, the headers of a fragment would leave no room for data.
const minMTU = 256

// destination returns the destination for an address, or nil if there are too many.
func (p *Pipeline) destination(now time.Duration, addr netip.Addr) *destination {
	d := p.destinations[addr]
	if d != nil || len(p.destinations) >= maxDestinations {
		return d
	}
	d = &destination{
		addr: addr, sched: p.sched.NewDestination(now, shaper.Rate{}), peer: p.neighbours[addr],
		pathMTU: p.Port.PathMTU(addr), checked: now, answerTime: 10 * time.Millisecond,
	}
	p.destinations[addr] = d
	p.configureDestination(now, d)
	return d
}

func (p *Pipeline) configureDestination(now time.Duration, d *destination) {
	d.rule = p.settings.Config.Destination(d.addr)
	d.mtu = 65535
	for _, mtu := range [...]int{p.link.MTU, d.pathMTU, p.settings.Interface.MTU, d.rule.MTU} {
		if mtu > 0 {
			d.mtu = min(d.mtu, max(mtu, minMTU))
		}
	}
	p.paceDestination(now, d)
}

// checkPath reads the path's MTU again, and applies a change.
func (p *Pipeline) checkPath(now time.Duration, d *destination) {
	mtu := p.Port.PathMTU(d.addr)
	if d.checked = now; mtu == d.pathMTU {
		return
	}
	d.pathMTU = mtu
	p.configureDestination(now, d)
	for _, s := range d.streams {
		p.configureStream(now, s)
		s.writer.findLimit()
	}
}

func (p *Pipeline) closeDestination(now time.Duration, d *destination) {
	d.unfollow()
	d.sched.Close(now)
	delete(p.destinations, d.addr)
}

// probesPath reports whether a packet of this size should say "don't fragment".
// Few do. That is enough for the kernel to learn of a narrower path, and where
// the ICMP for it is filtered, routers still fragment and deliver the rest.
func (d *destination) probesPath(now time.Duration, size int) bool {
	const every = 10 * time.Second
	if now-d.probedAt >= every {
		d.probed, d.probedAt = 0, now
	}
	if size <= d.probed {
		return false
	}
	d.probed = size
	return true
}

// heardFrom notes the link address of a host, for unicast copies of multicast.
func (p *Pipeline) heardFrom(now time.Duration, addr netip.Addr, peer [6]byte) {
	if old, ok := p.neighbours[addr]; ok && old == peer {
		return
	}
	if len(p.neighbours) >= 4*maxDestinations {
		clear(p.neighbours)
	}
	p.neighbours[addr] = peer
	p.pollVersion = 0 // a reader may just have come within reach of a copy
	if d := p.destinations[addr]; d != nil && now-d.peerSeen > 10*time.Second {
		d.peer = peer
	}
}
