package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/control/config"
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
