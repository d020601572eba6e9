package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
)

// patience returns how long the rest of a sample is waited for. A reliable one
// can then leave in part; a best-effort one is lost, so it is given longer.
func (s *stream) patience() time.Duration {
	if s.bestEffort {
		return 2 * time.Second
	}
	return 20 * time.Millisecond
}

// next returns the delivery that the stream sends from next, and pieces of it
// of which at least the first is held. On its way it clears what cannot be sent.
func (p *Pipeline) next(now time.Duration, s *stream) (*delivery, fragment.Range) {
	for s.repairs.len() > 0 {
		d := s.repairs.at(0)
		if acked := s.acked(); acked != noSeq && d.sample.seq < acked {
			d.todo.Clear()
		}
		if run, ok := d.sample.cut.FirstHeld(&d.sample.body, &d.todo); ok {
			return d, run
		}
		p.rest(now, s, d)
	}
	for s.queue.len() > 0 {
		d := s.queue.at(0)
		sm := d.sample
		if s.expired(now, d) {
			p.skipQueued(now, d, reasonMaxAge)
			continue
		}
		complete := sm.complete()
		growing := !complete && now < sm.fed+s.patience() && s.queue.back().order <= sm.order
		verdict := planLater
		if complete || !s.bestEffort {
			verdict = p.plan(now, sm, !growing)
		}
		if verdict == planReady {
			if !d.started {
				all := sm.cut.All()
				d.todo.Clear()
				d.todo.Add(all.From, all.To)
			}
			if run, ok := sm.cut.FirstHeld(&sm.body, &d.todo); ok {
				return d, run
			}
		}
		switch {
		case verdict == planDiscard:
			s.retryAt = max(p.started+quarantine, now+s.patience())
			s.awaiting = max(s.awaiting, sm.seq)
			p.drop(now, d, reasonIncomplete)
		case growing:
			return nil, fragment.Range{}
		case verdict == planReady && sm.fixed:
			d.started = true
			p.rest(now, s, d)
		default:
			p.drop(now, d, reasonIncomplete)
		}
	}
	return nil, fragment.Range{}
}

// schedule tells the scheduler whether the stream has anything to send.
func (p *Pipeline) schedule(now time.Duration, s *stream) {
	if s.closed {
		return
	}
	for s.parcels.len() > 0 {
		c := s.parcels.at(0)
		if c.offset > 0 || c.piece || s.controller != nil || s.options.Urgent || now-c.arrived <= parcelPatience || s.parcels.len() == 1 {
			s.flow.Ready(now, c.arrived)
			return
		}
		p.dropParcel(now, s, 0, reasonSuperseded)
	}
	switch d, _ := p.next(now, s); {
	case d == nil:
		s.flow.Idle(now)
	case s.queue.len() > 0:
		s.flow.Ready(now, min(d.arrived, s.queue.at(0).arrived))
	default:
		s.flow.Ready(now, d.arrived)
	}
}

// deadline returns when the stream must be looked at though nothing happens.
func (s *stream) deadline(now time.Duration) time.Duration {
	at := min(s.releaseAt, s.assertAt())
	if s.retryAt != 0 {
		at = min(at, s.retryAt)
	}
	if ask := s.askedWriter + askWriterEvery; ask > now && s.wantsWritersWord() {
		at = min(at, ask)
	}
	if s.queue.len() == 0 {
		return at
	}
	if sm := s.queue.at(0).sample; !sm.complete() && sm.fed+s.patience() > now {
		at = min(at, sm.fed+s.patience())
	}
	if i, age := s.oldestWaiting(), s.writer.rule.MaxAge; age > 0 && i < s.queue.len() {
		if expiry := s.queue.at(i).arrived + age; expiry > now {
			at = min(at, expiry)
		}
	}
	return at
}

// took notes that pieces of a delivery are in a packet. It reports whether the
// same pieces are to be sent again, and so the packet must end here.
func (p *Pipeline) took(now time.Duration, s *stream, d *delivery, pieces fragment.Range) bool {
	sm := d.sample
	if d.state == queued && !d.started {
		p.beginRound(s, sm.seq)
	}
	d.started = sm.fixed
	if d.round > 0 {
		s.meters.repaired()
	} else if !s.bestEffort {
		p.sentReliably(now, s.dest)
	}
	if d.copied++; d.copied < d.copies {
		return true
	}
	d.copied = 0
	if d.todo.Remove(pieces.From, pieces.To); d.todo.Len() == 0 {
		p.rest(now, s, d)
	}
	return false
}

// rest takes a delivery that has sent all it can off the head of the queue or
// the repairs. It stays with its sample if that may need repair.
func (p *Pipeline) rest(now time.Duration, s *stream, d *delivery) {
	w, sm := s.writer, d.sample
	if d.state == repairing {
		s.repairs.remove(0)
		s.progressed = true
	} else {
		s.queue.remove(0)
		s.left(sm.seq)
	}
	if s.assured = s.savesCount(d); !s.assured && !s.bestEffort && (sm.fixed || d.round > 0) {
		s.solicit, s.awaiting, s.retries = true, max(s.awaiting, sm.seq), 0
	}
	if d.finished, d.copied = now, 0; s.assured {
		s.retryAt = 0
	}
	p.deactivate(now, d, sm.fixed && w.mayRepair())
}

// left notes that a sample has been sent as far as it is held.
func (s *stream) left(seq int64) {
	if s.ended, s.progressed, s.assured = seq, true, false; rises(&s.highest, seq) {
		s.meters.sentSample(rises(&s.writer.sent, seq))
	}
	s.gapsDue = s.gapsDue || s.owed.Overlaps(0, seq)
}

// drop removes a sample from the queue. If the writer is reliable, it will
// send the sample again.
func (p *Pipeline) drop(now time.Duration, d *delivery, why reason) {
	s := d.stream
	list := s.listOf(d.state)
	list.remove(search(list, d.sample.seq))
	s.meters.dropped(why)
	if s.ended = d.sample.seq; d.counted && s.bestEffort {
		p.refund(now, s)
	}
	p.deactivate(now, d, false)
}

// skipQueued drops a sample that has not left for good: its readers get a GAP.
func (p *Pipeline) skipQueued(now time.Duration, d *delivery, why reason) {
	s := d.stream
	if s.skip(d.sample.seq); d.counted && !s.bestEffort {
		p.refund(now, s)
	}
	p.drop(now, d, why)
}

// deactivate accounts for a delivery that has left the queue or the repairs.
func (p *Pipeline) deactivate(now time.Duration, d *delivery, keep bool) {
	s, sm := d.stream, d.sample
	p.addQueued(s, -d.state.pending(), -d.charged)
	d.state = resting
	sm.active--
	if !keep {
		p.freeDelivery(d)
	}
	p.shelve(now, sm)
	p.touch(s)
	// Their heartbeats and GAPs may have been waiting for this.
	others := s.writer.groups
	if s.multicast() {
		others = s.writer.streams
	}
	for _, other := range others {
		if len(other.held) > 0 || len(other.gaps) > 0 || other.gapsDue {
			p.touch(other)
		}
	}
}
