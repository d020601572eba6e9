package pipeline

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/poll"
)

// followPolls applies changes to the poll table.
func (p *Pipeline) followPolls(now time.Duration) {
	if v := p.Polls.Version() + 1; v != p.pollVersion {
		p.pollVersion = v
		for _, w := range p.writers {
			p.refilter(now, w)
		}
	}
}

func (p *Pipeline) refilter(now time.Duration, w *writer) {
	if !w.named || w.protected || w.verbatim || p.Observe {
		return
	}
	w.split = w.rule.Polled || p.Polls.Requested(w.topic.name)
	w.filtered = w.split || w.pollRule() != poll.Rule{}
	for _, g := range w.groups {
		p.spread(now, g)
	}
	for _, s := range w.streams {
		p.identify(s)
		p.followCounter(now, s)
	}
	for _, g := range w.groups {
		p.handOver(now, g)
	}
	for _, s := range w.streams {
		p.setGate(now, s)
	}
}

// followCounter drops what was queued for a subscriber before it began to poll.
func (p *Pipeline) followCounter(now time.Duration, s *stream) {
	was := s.polled
	if s.polled = s.writer.filtered && len(s.copies) == 0; s.polled {
		s.polled, _ = p.Polls.State(s.pollKey(), s.writer.pollRule())
	}
	for i := s.queue.len() - 1; s.polled && !was && i >= 0; i-- {
		if d := s.queue.at(i); d.expendable() && !d.counted {
			p.skipQueued(now, s, i, reasonUnpolled)
		}
	}
}

// setGate shuts the gate on the stream that datagrams arrive for, for as long
// as no subscriber behind it wants any.
func (p *Pipeline) setGate(now time.Duration, s *stream) {
	const worthShutting = 2 * time.Millisecond
	w, sub := s.writer, s.sub
	if p.gate == nil || !w.filtered {
		p.openGate(w, sub)
		return
	}
	from, until := sub.highest+1, packet.Never
	for _, g := range w.groups {
		from = max(from, g.sub.highest+1)
	}
	targets := s.copies
	if len(targets) == 0 {
		targets = []*stream{s}
	}
	for _, t := range targets {
		shut := p.Polls.ShutUntil(now, t.pollKey(), w.pollRule())
		if _, nth := p.Polls.Limits(t.pollKey(), w.pollRule()); nth > 1 && shut != packet.Never {
			shut = now // every sample has to be counted
		}
		for _, twin := range t.twins {
			from = max(from, twin.highest+1)
		}
		t.sub.thinned = t.sub.thinned || shut > now && shut != packet.Never
		from, until = max(from, t.sub.highest+1), min(until, shut)
	}
	switch {
	case until-now < worthShutting:
		if sub.gateUntil > max(now, until) {
			p.openGate(w, sub)
		}
	case from == sub.gateFrom && until == sub.gateUntil:
	case p.gate.Shut(w.guid, sub.addr, from, until) == nil:
		// If the gate is full, admit still drops the samples.
		sub.gateFrom, sub.gateUntil = from, until
	}
}

func (p *Pipeline) openGate(w *writer, sub *subscription) {
	if sub.gateUntil != 0 {
		p.gate.Open(w.guid, sub.addr)
		sub.gateUntil = 0
	}
}

// A Subscription is a filtered topic on its way to an address.
type Subscription struct {
	Topic string
	Addr  netip.Addr
}

// Subscriptions adds to the set those that a writer has lately sent to. They
// show subscribers that discovery cannot: multicast groups, and a relay's.
// It must be called through Do.
func (p *Pipeline) Subscriptions(set map[Subscription]bool) {
	now := p.Clock()
	for _, s := range p.streams {
		if s.writer.filtered && now-s.lastUsed < goneTime {
			set[Subscription{s.writer.topic.name, s.subscriber}] = true
		}
	}
}
