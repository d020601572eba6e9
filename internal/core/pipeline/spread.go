package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/discovery"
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
		if e.GroupOnly {
			dst = netip.AddrPortFrom(dst.Addr(), g.key.dst.Port())
		}
		s := p.stream(now, w, dst)
		if s == nil || slices.Contains(g.copies, s) {
			continue
		}
		if !s.route.Src.IsValid() {
			l := g.lane
			// A reader that listens only to the group gets the group's packets,
			// in frames that are addressed to its host.
			if !e.GroupOnly {
				l.route.Dst, l.route.TTL = dst, max(l.route.TTL, 64)
			}
			s.follow(now, &l)
			s.findReaders()
		}
		g.copies = append(g.copies, s)
	}
}

// handOver gives what waits on a multicast stream to those of its copies whose
// subscribers do not poll.
func (p *Pipeline) handOver(now time.Duration, g *stream) {
	for i := g.queue.len() - 1; len(g.copies) > 0 && i >= 0; i-- {
		d := g.queue.at(i)
		if !d.expendable() || !d.sample.complete() {
			continue
		}
		for _, s := range g.copies {
			switch seq := d.sample.seq; {
			case s.polled:
				s.meters.dropped(reasonUnpolled)
				s.skip(seq)
			case d.sample.on(s) == nil && p.used()+deliveryCost <= p.budget+p.headroom:
				c := p.newDelivery(d.sample, s, d.dest, d.reader)
				c.arrived, c.through, c.order = d.arrived, d.through, d.order
				s.queue.insert(s.search(seq), c)
				p.activate(c, queued, int(d.sample.cut.SampleSize))
			}
		}
		g.queue.remove(i)
		p.deactivate(now, d, false)
	}
}

// unicastOf returns a locator of the reader that this link is known to reach.
func (p *Pipeline) unicastOf(e *discovery.Endpoint, v4 bool) (dst netip.AddrPort, ok bool) {
	for _, l := range e.Unicast {
		if l.Addr().Is4() == v4 && p.onLink(l.Addr()) && (!ok || l.Addr() == e.Addr) {
			dst, ok = l, true
		}
	}
	return dst, ok
}

func (p *Pipeline) onLink(addr netip.Addr) bool {
	_, heard := p.neighbours[addr]
	return heard || p.destinations[addr] != nil
}

// identify finds whose polls a stream obeys, and the other streams that must
// agree with it: Fast DDS sends to every address that a reader announces.
func (p *Pipeline) identify(s *stream) {
	w := s.writer
	s.subscriber, s.twins = s.dest.addr, s.twins[:0]
	if !w.filtered {
		return
	}
	i := slices.IndexFunc(w.matched, func(e discovery.Endpoint) bool { return len(e.Unicast) > 1 && slices.Contains(e.Unicast, s.key.dst) })
	if i < 0 {
		return
	}
	e := &w.matched[i]
	locators := slices.DeleteFunc(slices.Clone(e.Unicast), func(l netip.AddrPort) bool { return !p.onLink(l.Addr()) })
	usual := locators[max(slices.IndexFunc(locators, func(l netip.AddrPort) bool { return l.Addr() == e.Addr }), 0)]
	s.subscriber = p.Polls.Identify(w.topic.name, usual.Addr(), locators)
	for _, l := range locators {
		if twin := p.streams[streamKey{w.guid, l}]; twin != nil && twin.sub != s.sub {
			s.twins = append(s.twins, twin.sub)
		}
	}
}
