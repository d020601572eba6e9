package backlog

import (
	"math"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/rtps"
)

// MaxSampleSize is the largest sample that is queued.
const MaxSampleSize = 256 << 20

// A Ticket says how a sample joins a queue.
type Ticket struct {
	Held   bool // until Release
	Paid   bool // by a poll, which is refunded if the sample never leaves
	Copies int  // of each packet; above 0 it is a repair
}

func addressee(e *intake.Event) rtps.GUID { return rtps.GUID{Prefix: e.Dest, Entity: e.Data.Reader} }

// Carry notes that a new sample has come for a stream, whatever becomes of it.
func (b *Backlog) Carry(s *roster.Stream, seq int64) {
	q := b.queue(s)
	if seq > q.carried.To {
		q.carried.From = seq
	}
	q.carried.To = seq + 1
}

// Enqueue queues a sample that is not queued on the stream yet.
func (b *Backlog) Enqueue(now time.Duration, s *roster.Stream, ev *intake.Event, t Ticket) {
	q, d := b.queue(s), &ev.Data
	if why := b.refusal(now, q, d); why != nil {
		if s.Counter().Dropped(why); t.Paid && s.BestEffort() {
			q.refunds++
			b.agenda.Touch(s)
		}
		return
	}
	b.arrivals++
	e := b.newEntry(q, d.Seq, addressee(ev))
	e.paid, e.repeated, e.copies = t.Paid, t.Copies > 0, max(t.Copies, 1)
	if e.stage, e.charged, e.fed = waiting, int(d.SampleSize)+entryCost, now; t.Held {
		e.stage = held
	}
	b.insert(now, q, e)
	e.sample.Note(ev.Time, d, s.Writer().Dialect().RepairFragment)
	e.sample.Add(d, 0, math.MaxInt64)
}

func (b *Backlog) insert(now time.Duration, q *queue, e *Entry) {
	i := q.search(e.seq)
	if e.arrived = now; i < q.samples.Len() {
		// Whatever releases the samples behind it must release this one too.
		e.arrived = min(now, q.samples.At(i).arrived)
	} else if e.stage != held {
		b.noteArrival(now, q)
	}
	q.samples.Insert(i, e)
	q.changes++
	b.account(q, e, 1)
}

// refusal returns why a sample cannot be queued, or nil with room made for it.
func (b *Backlog) refusal(now time.Duration, q *queue, d *rtps.Data) meter.Reason {
	switch sm := q.writer.Find(d.Seq); {
	case sm != nil && sm.Conflicts(d):
		return meter.Malformed
	case d.SampleSize > MaxSampleSize:
		return meter.Limit
	case q.BestEffort() && int(d.SampleSize) > b.store.Budget(), !b.reserveFor(now, q, d.Seq, store.SampleCost+entryCost+store.Cost(d)):
		return meter.Memory
	}
	return nil
}

// reserveFor makes room for bytes of a sample. A reliable reader needs the lowest
// number first, so its later samples give way.
func (b *Backlog) reserveFor(now time.Duration, q *queue, seq int64, cost int) bool {
	for !b.reserve(now, cost, q) {
		if q.BestEffort() || q.samples.Len() == 0 || q.samples.Back().seq <= seq {
			return false
		}
		b.drop(now, q, q.samples.Len()-1, meter.Memory)
	}
	return true
}

// Continue takes data of a sample that is queued on the stream, and reports whether
// it is. With resent set, the writer has sent these bytes this way before.
func (b *Backlog) Continue(now time.Duration, s *roster.Stream, ev *intake.Event, resent bool) bool {
	q, d := b.queue(s), &ev.Data
	i := q.find(d.Seq)
	if i < 0 || ev.Trimmed {
		return i >= 0
	}
	e := q.samples.At(i)
	if e.sample.Conflicts(d) {
		s.Counter().Dropped(meter.Malformed)
		return true
	}
	widened := reliability.Widen(&e.to, addressee(ev)) && e.stage == leaving
	if widened {
		all := e.sample.Cut().All()
		e.todo.Add(all.From, all.To)
	}
	lacks := e.sample.Lacks(d)
	if resent && !lacks && !widened {
		s.Counter().Dropped(meter.Duplicate)
	}
	room := !lacks || b.reserveFor(now, q, d.Seq, store.Cost(d))
	if i = q.find(d.Seq); i < 0 {
		return true // it has given way to another stream
	}
	b.arrivals++
	e.sample.Note(ev.Time, d, s.Writer().Dialect().RepairFragment)
	switch {
	case room && (lacks || !resent):
		e.sample.Add(d, 0, math.MaxInt64)
		if e.fed, e.order = now, b.arrivals; e.sample.Complete() {
			q.changes++
		}
		b.agenda.Touch(s)
	case !room && s.BestEffort():
		b.drop(now, q, i, meter.Memory) // a reliable one leaves in part, and its reader asks for the rest
	}
	return true
}

// Supply gives data of a sample that has left to the repairs that lack it, and
// reports whether any did. A repair takes only its own pieces, of a fragment that
// may be fifty times their size.
func (b *Backlog) Supply(now time.Duration, s *roster.Stream, ev *intake.Event) (wanted bool) {
	h, d := b.queue(s).writer, &ev.Data
	sm := h.Find(d.Seq)
	if sm == nil || ev.Trimmed || sm.Conflicts(d) || !sm.Lacks(d) {
		return false
	}
	sm.Note(ev.Time, d, s.Writer().Dialect().RepairFragment)
	cut, start, end := sm.Cut(), d.Offset(), d.Offset()+int64(len(d.Payload))
	for _, other := range s.Writer().Streams() {
		q := b.queue(other)
		e, cost := q.repairOf(d.Seq), 0
		for i := 0; e != nil && i < e.todo.Len(); i++ {
			if from, to := cut.Bytes(e.todo.At(i)); max(from, start) < min(to, end) {
				cost += fragment.Cost(int(min(to, end) - max(from, start)))
			}
		}
		// The sample is not pinned yet, so that its own stale bytes can make the room.
		if wanted = wanted || cost > 0; cost == 0 || !b.reserveFor(now, q, d.Seq, cost) || q.repairOf(d.Seq) != e || h.Find(d.Seq) == nil {
			continue
		}
		for i := range e.todo.Len() {
			from, to := cut.Bytes(e.todo.At(i))
			h.Find(d.Seq).Add(d, from, to)
		}
		b.resume(now, q, e)
	}
	return wanted
}
