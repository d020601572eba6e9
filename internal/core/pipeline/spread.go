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
	for _, list := range [...]*deque[delivery]{&g.queue, &g.deferred} {
		for i := list.len() - 1; len(g.copies) > 0 && i >= 0; i-- {
			d := list.at(i)
			if !d.expendable() || !d.sample.complete() {
				continue
			}
			for _, s := range g.copies {
				if d.sample.on(s) != nil || p.used()+deliveryCost > p.budget+p.headroom {
					continue
				}
				c := p.newDelivery(d.sample, s, d.dest, d.reader)
				c.through, c.order, c.charged = d.through, d.order, d.charged
				if p.insert(d.arrived, c, d.state); s.polled && d.state == queued {
					p.unadmit(now, c)
				}
			}
			list.remove(i)
			p.deactivate(now, d, false)
		}
	}
	for _, s := range g.copies {
		p.prune(now, s)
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

// identify finds whose polls a stream obeys. Fast DDS sends to every address
// that a reader announces, and those streams must agree.
func (p *Pipeline) identify(s *stream) {
	w, subscriber := s.writer, s.dest.addr
	i := slices.IndexFunc(w.matched, func(e discovery.Endpoint) bool { return len(e.Unicast) > 1 && slices.Contains(e.Unicast, s.key.dst) })
	if w.filtered && i >= 0 {
		e := &w.matched[i]
		locators := slices.DeleteFunc(slices.Clone(e.Unicast), func(l netip.AddrPort) bool { return !p.onLink(l.Addr()) })
		usual := locators[max(slices.IndexFunc(locators, func(l netip.AddrPort) bool { return l.Addr() == e.Addr }), 0)]
		subscriber = p.Polls.Identify(w.topic.name, usual.Addr(), locators)
	}
	if old := s.verdicts; old.addr != subscriber {
		s.verdicts = w.subscribe(subscriber)
		for i := range old.admitted.Len() {
			s.verdicts.admitted.Add(old.admitted.At(i).From, old.admitted.At(i).To)
		}
		s.verdicts.highest = max(s.verdicts.highest, old.highest)
		p.unsubscribe(w, old)
	}
}
