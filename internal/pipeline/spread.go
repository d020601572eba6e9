package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/discovery"
)

// spread chooses the unicast streams that stand in for a multicast one while
// its subscribers may want different samples. If discovery knows none of them,
// the group is treated as one subscriber.
func (p *Pipeline) spread(now time.Duration, g *stream) {
	w := g.writer
	if g.copies = g.copies[:0]; !w.split {
		return
	}
	listens := func(e discovery.Endpoint) bool { return slices.Contains(e.Multicast, g.key.dst) }
	announced := slices.ContainsFunc(w.matched, listens)
	for i := range w.matched {
		e := &w.matched[i]
		dst, ok := p.unicastOf(e, g.dest.addr.Is4())
		if !ok || announced && !listens(*e) {
			continue
		}
		s := p.stream(now, w, dst)
		if s == nil || slices.Contains(g.copies, s) {
			continue
		}
		if !s.route.Src.IsValid() {
			l := g.lane
			l.route.Dst, l.route.TTL = dst, max(l.route.TTL, 64)
			s.follow(now, &l)
		}
		g.copies = append(g.copies, s)
	}
}

// unicastOf returns a locator of the reader that this link is known to reach.
func (p *Pipeline) unicastOf(e *discovery.Endpoint, v4 bool) (dst netip.AddrPort, ok bool) {
	for _, l := range e.Unicast {
		_, heard := p.neighbours[l.Addr()]
		d := p.destinations[l.Addr()]
		if l.Addr().Is4() == v4 && (heard || d != nil) && (!ok || l.Addr() == e.Addr) {
			dst, ok = l, true
		}
	}
	return dst, ok
}
