package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// A subscription remembers the filter's verdicts on a writer's samples for an
// address, so that each counts once, however many fragments, ports and resends
// it takes.
type subscription struct {
	addr              netip.Addr
	users             int
	admitted, refused fragment.Ranges
	highest           int64          // that was admitted
	why               policy.Refusal // the last

	offeredAt, period time.Duration // of the writer's samples
	quietAt           time.Duration // when a deferred sample is taken for the last

	gateFrom int64 // from which sample the gate is shut; 0 if it is open
}

func (w *writer) subscribe(addr netip.Addr) *subscription {
	i := slices.IndexFunc(w.subs, func(sub *subscription) bool { return sub.addr == addr })
	if i < 0 {
		i, w.subs = len(w.subs), append(w.subs, &subscription{addr: addr})
	}
	w.subs[i].users++
	return w.subs[i]
}

func (p *Pipeline) unsubscribe(w *writer, sub *subscription) {
	if sub.users--; sub.users == 0 {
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

func (sub *subscription) admit(seq int64) {
	remember(&sub.admitted, seq)
	sub.highest = max(sub.highest, seq)
}

func (s *stream) pollKey() poll.Key {
	return poll.Key{Topic: s.writer.topic.name, Subscriber: s.verdicts.addr, Publisher: s.writer.guid}
}

// PollRule returns the part of a topic's rule that the poll table applies.
func PollRule(t config.Topic) poll.Rule {
	return poll.Rule{Polled: t.Polled, MaxHz: t.MaxHz, EveryNth: t.EveryNth}
}

func (w *writer) pollRule() poll.Rule { return PollRule(w.rule) }

func refusalOf(v poll.Verdict) policy.Refusal {
	return [...]policy.Refusal{poll.Unpolled: policy.Unpolled, poll.TooSoon: policy.TooSoon, poll.NotNth: policy.NotNth}[v]
}

func reasonOf(why policy.Refusal) reason {
	return [...]reason{reasonMaxHz, reasonUnpolled, reasonMaxHz, reasonEveryNth}[why]
}

// admit takes a sample that has no delivery on the stream yet through the
// topic's filter. It reports whether the filter had not seen it before.
func (p *Pipeline) admit(now time.Duration, s *stream, sub *rtps.Submessage, d *rtps.Data, hollow bool) (first bool) {
	w, v := s.writer, s.verdicts
	var why policy.Refusal
	counted := false
	switch {
	case s.skipped(d.Seq):
		s.owe(d.Seq, d.Seq+1)
		return false
	case s.admitted(d.Seq):
		if hollow {
			return false
		}
	case hollow && !s.polled:
		return true // the gate was shut for others, and the reader will ask again
	case w.filtered && v.refused.Has(d.Seq):
		why = v.why
	default:
		first = true
		s.meters.offered(int(d.SampleSize), rises(&w.offered, d.Seq))
		why, counted = p.filter(now, s, d, hollow)
	}
	switch {
	case why != 0 && (hollow || !s.defers(why, d)):
		if first {
			s.meters.dropped(reasonOf(why))
		}
		s.skip(d.Seq)
	case why != 0 || s.deferred.len() > 0 && s.deferred.at(0).sample.seq < d.Seq:
		p.enqueue(now, s, &sub.Context, d, deferred, false)
		p.prune(now, s)
		if first && why == 0 && d.Droppable() && s.deferred.len() > 0 {
			// The turn that the filter gave goes to the sample that has waited longest.
			head := s.deferred.at(0)
			remember(&v.refused, d.Seq)
			v.admit(head.sample.seq)
			head.counted = counted
		}
		p.release(now, s)
	default:
		if v.admit(d.Seq); w.find(d.Seq) != nil || !p.sendAtOnce(now, s, sub, d) {
			p.enqueue(now, s, &sub.Context, d, queued, counted)
		}
	}
	return first
}

// filter asks the poll table about a new sample.
func (p *Pipeline) filter(now time.Duration, s *stream, d *rtps.Data, hollow bool) (why policy.Refusal, counted bool) {
	w, v := s.writer, s.verdicts
	verdict := poll.Pass
	switch {
	case hollow:
		verdict = poll.Unpolled
	case w.filtered && d.Droppable():
		verdict = p.Polls.AdmitWith(now, s.pollKey(), w.pollRule(), w.rule.Match)
		if v.offeredAt != 0 {
			v.period = max(now-v.offeredAt, v.period-v.period/8)
		}
		v.offeredAt = now
	}
	if why = refusalOf(verdict); why != 0 {
		remember(&v.refused, d.Seq)
		v.why = why
	}
	if w.filtered && (why != 0 || s.deferred.len() > 0) {
		slot := time.Duration(0)
		if hz, _ := p.Polls.Limits(s.pollKey(), w.pollRule()); hz > 0 {
			slot = time.Duration(float64(time.Second) / hz)
		}
		v.quietAt = now + policy.Quiet(v.why, v.period, slot)
	}
	return why, verdict == poll.Counted
}

// admitted reports whether the filter has passed a sample. A verdict for a
// multicast group holds for the unicast that repairs it, unless that subscriber polls.
func (s *stream) admitted(seq int64) bool {
	return s.verdicts.admitted.Has(seq) ||
		!s.polled && slices.ContainsFunc(s.writer.groups, func(g *stream) bool { return g.verdicts.admitted.Has(seq) })
}

// refund gives back the poll that paid for a sample which never left.
func (p *Pipeline) refund(now time.Duration, s *stream) {
	p.Polls.Refund(s.pollKey())
	p.setGate(now, s)
	for _, g := range s.writer.groups {
		p.setGate(now, g)
	}
}
