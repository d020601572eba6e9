package backlog

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/store"
)

// This file is the backlog as reliability.Backlog.

// maxRepairs bounds a stream's repairs, at as many samples as one ACKNACK names.
const maxRepairs = 256

// Front describes the head of a stream's queue.
func (b *Backlog) Front(s *roster.Stream) reliability.Front {
	q := b.queue(s)
	f := reliability.Front{Lowest: reliability.None, Blocked: q.datagrams.Len() > 0, Repairing: q.repairs.Len() > 0, Spare: q.spareBytes > 0}
	if q.samples.Len() > 0 {
		head := q.samples.At(0)
		f.Lowest, f.Begun, f.Undecided = head.seq, head.stage == leaving, q.undecided()
	}
	for _, other := range q.related() {
		// A group's readers may still be owed what was sent to them one by one.
		if o := b.queue(other); o.samples.Len() > 0 && (other.Multicast() || q.missesOut(o.samples.At(0))) {
			f.Lowest = min(f.Lowest, o.samples.At(0).seq)
		}
	}
	return f
}

// missesOut reports whether another stream's sample is a new one that did not come for this stream too.
func (q *queue) missesOut(e *Entry) bool {
	return !e.sample.Resent() && (e.seq < q.carried.From || e.seq >= q.carried.To)
}

// Find returns how far a sample has come on a stream, and the pieces still to be sent.
func (b *Backlog) Find(s *roster.Stream, seq int64) (reliability.Progress, *fragment.Ranges) {
	q := b.queue(s)
	e := q.repairOf(seq)
	if i := q.find(seq); i >= 0 {
		e = q.samples.At(i)
	}
	if e == nil {
		return reliability.Absent, nil
	}
	return [...]reliability.Progress{
		held: reliability.Waiting, waiting: reliability.Waiting, leaving: reliability.Leaving, repairing: reliability.Repairing, starved: reliability.Absent,
	}[e.stage], &e.todo
}

func (q *queue) repairOf(seq int64) *Entry {
	if i := indexOf(&q.repairs, seq); i >= 0 {
		return q.repairs.At(i)
	}
	if i := indexOf(&q.starved, seq); i >= 0 {
		return q.starved.At(i)
	}
	return nil
}

// Cached describes a sample that has left in fragments.
func (b *Backlog) Cached(w *roster.Writer, seq int64) (reliability.Cached, bool) {
	sm := b.writer(w).Find(seq)
	if sm == nil || !sm.Fixed() || sm.Cut().SampleSize == 0 {
		return reliability.Cached{}, false
	}
	return reliability.Cached{Cut: sm.Cut(), Whole: sm.Complete(), Recut: sm.Recut()}, true
}

// Repair queues pieces of a sample that Cached knows.
func (b *Backlog) Repair(now time.Duration, s *roster.Stream, r reliability.Repair) {
	q := b.queue(s)
	if r.Spare {
		b.spareRepair(now, q, r)
		return
	}
	e := q.repairOf(r.Seq)
	if e == nil {
		if q.repairs.Len()+q.starved.Len() >= maxRepairs || !b.store.FitsHeadroom(entryCost) {
			return // the reader asks again
		}
		e = b.newEntry(q, r.Seq, r.To)
		e.stage = starved
		q.starved.Push(e)
	}
	reliability.Widen(&e.to, r.To)
	if e.todo.Add(r.Pieces.From, r.Pieces.To); e.stage == starved {
		e.repeated, e.copies, e.arrived = true, r.Copies, now
	}
	b.resume(now, q, e)
}

// resume lets a repair that has more to send wait for its turn.
func (b *Backlog) resume(now time.Duration, q *queue, e *Entry) {
	b.agenda.Touch(q.Stream)
	switch e.stage {
	case repairing:
		b.account(q, e, -1)
	case starved:
		q.starved.Remove(indexOf(&q.starved, e.seq))
		if q.repairs.Push(e); e.sample == nil {
			e.sample = q.writer.Pin(e.seq)
		}
	default:
		return
	}
	e.stage, e.fed, e.charged = repairing, now, entryCost
	for i := range e.todo.Len() {
		from, to := e.sample.Cut().Bytes(e.todo.At(i))
		e.charged += int(min(max(to-from, 0), e.sample.Held()))
	}
	b.account(q, e, 1)
}

// starve frees an entry that is in no list or, if it has pieces left, keeps it
// until the writer supplies them.
func (b *Backlog) starve(now time.Duration, q *queue, e *Entry) {
	if e.todo.Len() == 0 || q.starved.Len() >= maxRepairs || !q.Writer().MayRepair() || q.repairOf(e.seq) != nil {
		b.free(now, e)
		return
	}
	e.sample.Unpin(now)
	e.sample, e.stage, e.fed, e.copied = nil, starved, now, 0
	q.starved.Push(e)
}

func (b *Backlog) expireStarved(now time.Duration, q *queue, age time.Duration) {
	for q.starved.Len() > 0 && now-q.starved.At(0).fed >= age {
		b.free(now, q.starved.At(0))
		q.starved.Remove(0)
	}
}

// Abandon marks queued samples as given up by their writer.
func (b *Backlog) Abandon(_ time.Duration, s *roster.Stream, from, to int64) (n int, last int64) {
	q := b.queue(s)
	for i := q.search(from); i < q.samples.Len() && q.samples.At(i).seq < to; i++ {
		if e := q.samples.At(i); !e.abandoned {
			e.abandoned, n, last = true, n+1, e.seq
		}
	}
	if q.changes += n; n > 0 {
		b.agenda.Touch(s)
	}
	return n, last
}

// Settle lets go of samples that have been acknowledged, or given up.
func (b *Backlog) Settle(now time.Duration, w *roster.Writer, from, to int64) {
	b.writer(w).Settle(now, from, to)
}

// Leak notes that a reader holds part of a sample.
func (b *Backlog) Leak(now time.Duration, w *roster.Writer, seq int64) {
	if h := b.writer(w); h.Find(seq) != nil || b.reserve(now, store.SampleCost, nil) {
		sm := h.Pin(seq)
		sm.Leaked()
		sm.Unpin(now)
	}
}
