package pipeline

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/core/policy"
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
		if p.followCounter(now, s); s.deferred.len() > 0 {
			p.touch(s)
		}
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
			p.unadmit(now, d)
		}
	}
	if s.polled && !was {
		p.prune(now, s)
	}
}

// unadmit takes back the filter's verdict on a queued sample.
func (p *Pipeline) unadmit(now time.Duration, d *delivery) {
	s, seq := d.stream, d.sample.seq
	if !s.writer.promise.Durable {
		p.skipQueued(now, d, reasonUnpolled)
		return
	}
	s.verdicts.admitted.Remove(seq, seq+1)
	remember(&s.verdicts.refused, seq)
	s.verdicts.why = policy.Unpolled
	p.move(now, d, deferred)
}

// setGate shuts the gate on the stream that datagrams arrive for, while no
// subscriber behind it wants any. A sample that may be deferred has to come in.
func (p *Pipeline) setGate(now time.Duration, s *stream) {
	w, sub := s.writer, s.sub
	shut := p.gate != nil && w.filtered && !w.promise.Defers(policy.Unpolled)
	from := s.verdicts.highest + 1
	for _, g := range w.groups {
		from = max(from, g.verdicts.highest+1)
	}
	targets := s.copies
	if len(targets) == 0 {
		targets = []*stream{s}
	}
	for _, t := range targets {
		shut = shut && p.Polls.ShutUntil(now, t.pollKey(), w.pollRule()) == packet.Never
		from = max(from, t.verdicts.highest+1)
	}
	switch {
	case !shut:
		p.openGate(w, sub)
	case from != sub.gateFrom && p.gate.Shut(w.guid, sub.addr, from, packet.Never) == nil:
		// If the gate is full, admit still drops the samples.
		sub.gateFrom = from
	}
}

func (p *Pipeline) openGate(w *writer, sub *subscription) {
	if sub.gateFrom != 0 {
		p.gate.Open(w.guid, sub.addr)
		sub.gateFrom = 0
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
			set[Subscription{s.writer.topic.name, s.verdicts.addr}] = true
		}
	}
}
