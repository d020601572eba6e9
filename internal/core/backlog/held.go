package backlog

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
)

// A held sample keeps its place in the queue, and so stops the heartbeats and the
// samples behind it, until the filter releases or skips it.

// firstHeld returns the index of the first held sample, or the number of samples.
// Held ones are nearly always the last.
func (q *queue) firstHeld() int {
	i := q.samples.Len()
	for n := q.held; n > 0; {
		if i--; q.samples.At(i).stage == held {
			n--
		}
	}
	return i
}

// Held returns the first held sample after the given one, or 0, and whether a filter may drop it.
func (b *Backlog) Held(s *roster.Stream, after int64) (seq int64, droppable bool) {
	q := b.queue(s)
	if q.held == 0 {
		return 0, false
	}
	i := q.search(after + 1)
	if after == 0 {
		i = q.firstHeld()
	}
	for ; i < q.samples.Len(); i++ {
		if e := q.samples.At(i); e.stage == held {
			return e.seq, e.sample.Droppable()
		}
	}
	return 0, false
}

// Release lets a held sample leave.
func (b *Backlog) Release(now time.Duration, s *roster.Stream, seq int64, paid bool) {
	q := b.queue(s)
	e := q.samples.At(q.find(seq))
	b.restage(q, e, waiting)
	e.paid, e.arrived = paid, now
}

func (b *Backlog) restage(q *queue, e *Entry, to stage) {
	b.account(q, e, -1)
	e.stage = to
	b.account(q, e, 1)
	q.changes++
}

// Skip drops a held sample for good.
func (b *Backlog) Skip(now time.Duration, s *roster.Stream, seq int64, why meter.Reason) {
	q := b.queue(s)
	b.skip(now, q, q.find(seq), why)
}

// Prune skips the held samples that newer ones replace.
func (b *Backlog) Prune(now time.Duration, s *roster.Stream, why meter.Reason) {
	q := b.queue(s)
	if q.held < 2 {
		return
	}
	from := q.firstHeld()
	b.view = b.view[:0]
	view := b.viewOf(q, from, held)
	policy.Prune(s.Contract(), view)
	for i := len(view) - 1; i >= 0; i-- {
		if view[i].Fate != policy.Keep {
			b.skip(now, q, from+i, why)
		}
	}
}

// SetPolled says whether the stream's subscriber asks for each sample. Overload then costs it none.
func (b *Backlog) SetPolled(s *roster.Stream, polled bool) { b.queue(s).polled = polled }

// HoldUnpaid holds the waiting samples that no poll has paid for, and tells of each.
func (b *Backlog) HoldUnpaid(s *roster.Stream, tell func(seq int64)) {
	q := b.queue(s)
	for i := range q.samples.Len() {
		if e := q.samples.At(i); e.stage == waiting && e.expendable() && !e.paid {
			b.restage(q, e, held)
			tell(e.seq)
		}
	}
}

// Refunds returns how many polls have paid for samples that never left, since the last call.
func (b *Backlog) Refunds(s *roster.Stream) (n int) {
	q := b.queue(s)
	n, q.refunds = q.refunds, 0
	return n
}

// HandOver moves what waits on a group that has been split to its copies, and
// reports whether there was anything.
func (b *Backlog) HandOver(now time.Duration, group *roster.Stream) (moved bool) {
	g := b.queue(group)
	for i := g.samples.Len() - 1; len(group.Copies()) > 0 && i >= 0; i-- {
		e := g.samples.At(i)
		if !e.expendable() || !e.sample.Complete() {
			continue
		}
		for _, s := range group.Copies() {
			if q := b.queue(s); q.find(e.seq) < 0 && b.store.FitsHeadroom(entryCost) {
				c := b.newEntry(q, e.seq, e.to)
				c.stage, c.charged = e.stage, e.charged
				b.insert(e.arrived, q, c)
			}
		}
		b.free(now, b.dequeue(g, i))
		moved = true
	}
	return moved
}
