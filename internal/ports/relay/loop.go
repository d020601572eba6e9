package relay

import (
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// A loopGuard is what a relay needs to know its own output, and answers to it.
type loopGuard struct {
	addrs  []netip.Addr // this host's
	stale  time.Duration
	warned bool
}

// looped reports whether a datagram came from the relay itself or from one of
// its destinations. Sending that on could make it circle for ever. Another
// host may answer from any port; on this one, other ports are other programs.
func (p *Port) looped(from netip.AddrPort) bool {
	for _, o := range p.sockets {
		if from == o.to ||
			from.Addr() == o.to.Addr() && !p.loops.local(from.Addr()) ||
			from.Port() == o.port && p.loops.local(from.Addr()) {
			if !p.loops.warned {
				p.loops.warned = true
				p.log.Warn("relay ignores datagrams from itself and from its destinations", "listen", p.addr, "from", from)
			}
			return true
		}
	}
	return false
}

func (g *loopGuard) local(addr netip.Addr) bool {
	if addr.IsLoopback() {
		return true
	}
	if now := packet.Now(); now >= g.stale {
		g.stale = now + time.Second
		if all, err := net.InterfaceAddrs(); err == nil { // else the last list stands
			g.addrs = g.addrs[:0]
			for _, a := range all {
				if prefix, err := netip.ParsePrefix(a.String()); err == nil {
					g.addrs = append(g.addrs, prefix.Addr())
				}
			}
		}
	}
	return slices.Contains(g.addrs, addr)
}
