package backlog

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/rtps"
)

// patience returns how long the rest of a sample is waited for. A reliable one
// can then leave in part, so a scheduler's delay is enough. A best-effort one is
// lost, so it outwaits a vendor's own flow controller.
func (q *queue) patience() time.Duration {
	if q.BestEffort() {
		return 2 * time.Second
	}
	return 20 * time.Millisecond
}

// Terms returns what a writer's samples may be cut to.
func Terms(w *roster.Writer) store.Terms {
	t := w.Terms()
	return store.Terms{
		Limit: t.Limit, Unaddressed: t.OwnPorts && len(w.Groups()) == 0,
		Uncut: w.Rule().NoCut, OwnSize: t.Multipath && !w.Dialect().OneLocator,
	}
}

// Next returns the entry that a stream sends from next, or nil, and pieces of it of
// which at least the first is held. On its way it clears what cannot be sent.
// The entry is valid until the next call of the backlog.
func (b *Backlog) Next(now time.Duration, s *roster.Stream) (*Entry, fragment.Range) {
	q := b.queue(s)
	for q.repairs.Len() > 0 {
		e := q.repairs.At(0)
		if acked := b.protocol.Acked(s); acked != reliability.None && e.seq < acked {
			e.todo.Clear()
		}
		if run, ok := e.sample.FirstHeld(&e.todo); ok {
			return e, run
		}
		b.finish(now, q, e)
	}
	if b.passTurn(now, q) == asItsOwn {
		return q.pass, q.pass.todo.At(0)
	}
	for q.pass == nil && q.samples.Len() > 0 {
		e := q.samples.At(0)
		if e.stage == held || e.stage == waiting && (b.overtakes(q, e) || !b.protocol.MayBegin(now, s)) {
			break
		}
		if q.expired(now, e) {
			b.skip(now, q, 0, meter.MaxAge)
			continue
		}
		sm, plan := e.sample, store.Wait
		growing := !sm.Complete() && now < e.fed+q.patience() && q.samples.Back().begun <= e.order
		if sm.Complete() || !s.BestEffort() {
			plan = sm.Plan(now, Terms(s.Writer()), !growing)
		}
		if plan == store.Send {
			if all := sm.Cut().All(); e.stage == waiting {
				e.todo.Clear()
				e.todo.Add(all.From, all.To)
			}
			if run, ok := sm.FirstHeld(&e.todo); ok {
				return e, run
			}
		}
		switch {
		case plan == store.Discard:
			b.protocol.AskAt(s, e.seq, max(b.store.SafeAt(), now+q.patience()))
			b.drop(now, q, 0, meter.Incomplete)
		case growing:
			return nil, fragment.Range{}
		case plan == store.Send && sm.Fixed():
			b.finish(now, q, e)
		default:
			b.drop(now, q, 0, meter.Incomplete)
		}
	}
	return nil, fragment.Range{}
}

// overtakes reports whether a sample would reach a best-effort reader before an
// older one that waits on another stream, as when a writer turns to multicast.
// That reader would then discard the older one.
func (b *Backlog) overtakes(q *queue, e *Entry) bool {
	for _, s := range q.related() {
		o := b.queue(s)
		if o.samples.Len() == 0 || o.samples.At(0).seq >= e.seq || o.samples.At(0).stage == held || !q.missesOut(o.samples.At(0)) {
			continue
		}
		if slices.ContainsFunc(q.Readers(), func(rd *roster.Reader) bool { return !rd.Reliable() && slices.Contains(s.Readers(), rd) }) {
			return true
		}
	}
	return false
}

// Sample returns the entry's sample.
func (e *Entry) Sample() *store.Sample { return e.sample }

// Seq returns its sequence number.
func (e *Entry) Seq() int64 { return e.seq }

// To returns whom it is addressed to. A zero part is anyone.
func (e *Entry) To() rtps.GUID { return e.to }

// Arrived returns since when it has waited.
func (e *Entry) Arrived() time.Duration { return e.arrived }

// Repair reports whether it is a repair or a further pass, which have no place in the order of samples.
func (e *Entry) Repair() bool { return e.stage >= repairing }

// Oldest returns since when the oldest of a stream's samples and this entry has waited.
func (b *Backlog) Oldest(s *roster.Stream, e *Entry) time.Duration {
	if q := b.queue(s); q.samples.Len() > 0 && q.samples.At(0).stage != held {
		return min(e.arrived, q.samples.At(0).arrived)
	}
	return e.arrived
}

// Took notes that pieces of the entry from Next are in a packet. It reports whether
// the same pieces are to be sent again, so that the packet must end here. With
// once set, they are not.
func (b *Backlog) Took(now time.Duration, s *roster.Stream, e *Entry, pieces fragment.Range, once bool) (again bool) {
	q := b.queue(s)
	if e.stage == waiting {
		e.stage = leaving
		b.begin(now, q, e)
	}
	switch b.protocol.Shown(now, s); {
	case e.repeated:
		s.Counter().Repaired()
	case e.stage == spare:
		e.fed = now
		s.Counter().Copied()
	case !s.BestEffort() && (e.sample.Fixed() || !Protects(s)):
		s.Path().SentReliably(now) // the loss of one that is repeated unasked would not be reported
	}
	if e.copied++; e.copied < e.copies && !once {
		return true
	}
	e.copied = 0
	if e.todo.Remove(pieces.From, pieces.To); e.todo.Len() == 0 {
		b.finish(now, q, e)
	}
	return false
}

// finish takes an entry that has sent all it can off the head of its list.
func (b *Backlog) finish(now time.Duration, q *queue, e *Entry) {
	switch e.stage {
	case repairing:
		q.repairs.Remove(0)
		b.account(q, e, -1)
		b.protocol.Repaired(now, q.Stream, e.seq)
	case spare:
		b.takeSpare(q, e)
	default:
		if b.dequeue(q, 0); !q.BestEffort() && Protects(q.Stream) {
			e.sample.Keep()
		}
		var pieces int64
		if e.sample.Fixed() {
			pieces = e.sample.Cut().All().To - 1
		}
		b.sent(now, q, e.seq, e.to, pieces)
	}
	if e.stage == repairing || !b.protect(now, q, e) {
		b.starve(now, q, e)
	}
}

func (b *Backlog) sent(now time.Duration, q *queue, seq int64, to rtps.GUID, pieces int64) {
	if b.protocol.Sent(now, q.Stream, seq, to, pieces) {
		q.Counter().SentSample(seq > q.writer.sent)
		q.writer.sent = max(q.writer.sent, seq)
	}
}

// Clear reports whether nothing is in the way of a new sample on a stream.
func (b *Backlog) Clear(s *roster.Stream, seq int64) bool {
	q := b.queue(s)
	for _, other := range q.related() {
		if b.queue(other).samples.Len() > 0 {
			return false
		}
	}
	return q.empty() && !Protects(s) && q.writer.Find(seq) == nil
}

// Bypassed notes that a sample has left without being queued.
func (b *Backlog) Bypassed(now time.Duration, s *roster.Stream, seq int64) {
	q := b.queue(s)
	q.load = q.load.Arrival(now, 0, 0)
	b.protocol.Shown(now, s)
	if b.sent(now, q, seq, rtps.GUID{}, 0); !s.BestEffort() {
		s.Path().SentReliably(now)
	}
}

// Deadline returns when a stream's queue changes though nothing happens.
func (b *Backlog) Deadline(now time.Duration, s *roster.Stream) time.Duration {
	q := b.queue(s)
	at := q.passDeadline(now)
	if q.samples.Len() == 0 {
		return at
	}
	if e := q.samples.At(0); !e.sample.Complete() && e.fed+q.patience() > now {
		at = min(at, e.fed+q.patience())
	}
	for i, age := q.oldestWaiting(), s.Writer().Rule().MaxAge; age > 0 && i < q.samples.Len(); i++ {
		if expiry := q.samples.At(i).arrived + age; expiry > now {
			return min(at, expiry)
		}
	}
	return at
}
