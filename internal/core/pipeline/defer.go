package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// A refused sample that may be the topic's last value is deferred: it gets no
// GAP, and heartbeats stop short of it, until a newer one comes or the filter
// lets it go.

func (s *stream) defers(why policy.Refusal, d *rtps.Data) bool {
	c := s.contract()
	// To leave this much unacknowledged would block the publisher, for every subscriber.
	if limit := s.writer.dialect().UnackedBytes; c.History == policy.KeepAll && c.Delivery == policy.Reliable && limit > 0 && int(d.SampleSize) > limit {
		return false
	}
	return c.Defers(why)
}

// prune skips the deferred samples that newer ones replace.
func (p *Pipeline) prune(now time.Duration, s *stream) {
	view := p.viewOf(s, &s.deferred)
	for i := range view {
		view[i].Whole = true // the rest of one that has just begun is on its way
	}
	policy.Prune(s.contract(), view)
	for i := len(view) - 1; i >= 0; i-- {
		if view[i].Fate != policy.Keep {
			p.skipQueued(now, s.deferred.at(i), reasonOf(s.verdicts.why))
		}
	}
}

// release queues the deferred samples that may now leave, and notes when to look again.
func (p *Pipeline) release(now time.Duration, s *stream) {
	w, v := s.writer, s.verdicts
	for s.releaseAt = packet.Never; s.deferred.len() > 0; {
		d := s.deferred.at(0)
		if seq := d.sample.seq; w.filtered && d.sample.droppable && !s.admitted(seq) {
			if now < v.quietAt && !w.leaving {
				s.releaseAt = v.quietAt
				return
			}
			verdict := p.Polls.AdmitLate(now, s.pollKey(), w.pollRule())
			switch {
			case verdict == poll.Unpolled && !s.contract().Defers(policy.Unpolled):
				p.skipQueued(now, d, reasonUnpolled)
				continue
			case verdict == poll.Unpolled, verdict == poll.TooSoon && !w.leaving:
				s.releaseAt = p.Polls.ShutUntil(now, s.pollKey(), w.pollRule())
				return
			}
			d.counted = verdict == poll.Counted
			p.setGate(now, s)
		}
		v.admit(d.sample.seq)
		p.move(now, d, queued)
		for _, other := range w.streams {
			if other.verdicts == v && other.deferred.len() > 0 {
				p.touch(other)
			}
		}
	}
}

// move takes a delivery from the queue to the deferred, or back.
func (p *Pipeline) move(now time.Duration, d *delivery, to deliveryState) {
	s := d.stream
	list := s.listOf(d.state)
	list.remove(search(list, d.sample.seq))
	p.addQueued(s, -d.state.pending(), -d.charged)
	d.sample.active--
	p.insert(now, d, to)
}
