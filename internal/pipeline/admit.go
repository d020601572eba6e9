package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/config"
	"github.com/shaperd/shaperd/internal/packet"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// A subscription remembers which of a writer's samples an address gets, so
// that each is decided once, however many fragments, ports and resends it takes.
type subscription struct {
	addr              netip.Addr
	streams           int
	admitted, skipped fragment.Ranges
	highest           int64 // that was admitted
	thinned           bool  // max_hz has had the gate shut for it

	// What the gate was last told; gateUntil is 0 if it has no entry.
	gateFrom  int64
	gateUntil time.Duration
}

func (w *writer) subscribe(addr netip.Addr) *subscription {
	i := slices.IndexFunc(w.subs, func(sub *subscription) bool { return sub.addr == addr })
	if i < 0 {
		i, w.subs = len(w.subs), append(w.subs, &subscription{addr: addr})
	}
	w.subs[i].streams++
	return w.subs[i]
}

func (p *Pipeline) unsubscribe(w *writer, sub *subscription) {
	if sub.streams--; sub.streams == 0 {
		w.subs = without(w.subs, sub)
		p.openGate(w, sub)
	}
}

// remember adds seq to a set, and makes room by forgetting its older half.
func remember(set *fragment.Ranges, seq int64) {
	const most = 128
	if set.Len() >= most {
		set.Remove(0, set.At(most/2).From)
	}
	set.Add(seq, seq+1)
}

func (s *stream) pollKey() poll.Key {
	return poll.Key{Topic: s.writer.topic.name, Subscriber: s.subscriber, Publisher: s.writer.guid}
}

// PollRule returns the part of a topic's rule that the poll table applies.
func PollRule(t config.Topic) poll.Rule {
	return poll.Rule{Polled: t.Polled, MaxHz: t.MaxHz, EveryNth: t.EveryNth}
}

func (w *writer) pollRule() poll.Rule { return PollRule(w.rule) }

// A decision is what became of a sample that has no delivery on a stream yet.
type decision struct {
	pass    bool
	first   bool // this is the first sight of it
	counted bool
}

// admit decides whether a sample goes to the stream's address.
func (p *Pipeline) admit(now time.Duration, s *stream, d *rtps.Data, hollow bool) decision {
	w, sub := s.writer, s.sub
	if pass, known := p.decided(s, d.Seq); known {
		return decision{pass: pass && !hollow}
	}
	verdict := poll.Pass
	switch {
	case hollow:
		if polled, left := p.Polls.State(s.pollKey(), w.pollRule()); polled && (left == 0 || !sub.thinned) {
			verdict = poll.Unpolled
		} else if sub.thinned {
			verdict = poll.TooSoon
		} else {
			// The gate was shut for others. The reader will ask for it again.
			return decision{first: true}
		}
	case w.filtered && d.Droppable():
		verdict = p.Polls.Admit(now, s.pollKey(), w.pollRule())
	}
	s.meters.offered(int(d.SampleSize), rises(&w.offered, d.Seq))
	why := reasonUnpolled
	switch verdict {
	case poll.Pass, poll.Counted:
		remember(&sub.admitted, d.Seq)
		sub.highest = max(sub.highest, d.Seq)
		return decision{pass: true, first: true, counted: verdict == poll.Counted}
	case poll.TooSoon:
		why = reasonMaxHz
	case poll.NotNth:
		why = reasonEveryNth
	}
	s.meters.dropped(why)
	s.skip(d.Seq)
	return decision{first: true}
}

// decided returns an earlier decision on a sample. One made for a multicast
// group holds for the unicast that repairs it, unless that subscriber polls.
func (p *Pipeline) decided(s *stream, seq int64) (pass, known bool) {
	switch {
	case s.sub.skipped.Has(seq):
		s.owe(seq, seq+1)
		return false, true
	case s.sub.admitted.Has(seq):
		return true, true
	}
	for _, twin := range s.twins {
		if twin.skipped.Has(seq) {
			s.skip(seq)
			return false, true
		}
		if twin.admitted.Has(seq) {
			return true, true
		}
	}
	for _, g := range s.writer.groups {
		if g.sub.skipped.Has(seq) {
			s.owe(seq, seq+1)
			return false, true
		}
		if g.sub.admitted.Has(seq) {
			return !s.polled, !s.polled
		}
	}
	return false, false
}

// skip notes that the stream's readers will never get a sample.
func (s *stream) skip(seq int64) {
	remember(&s.sub.skipped, seq)
	s.owe(seq, seq+1)
}

// refund gives back the poll that paid for a sample which never left.
func (p *Pipeline) refund(now time.Duration, s *stream) {
	p.Polls.Refund(s.pollKey())
	p.setGate(now, s)
	for _, g := range s.writer.groups {
		p.setGate(now, g)
	}
}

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
