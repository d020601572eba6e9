package backlog

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

// Spare entries are packets that nobody has asked for: a further pass of a
// best-effort reader's sample, and repairs on a timer. They use only the room that
// all other traffic leaves.
//
// A best-effort reader discards a sample once a newer one has begun, so a stream
// has one pass at most, and newer samples either wait for it or end it.
const (
	// passSpacing keeps two copies of a packet out of one fade of a radio.
	passSpacing = 5 * time.Millisecond
	// A newer sample waits passPatience for a pass that is only worth spare room,
	// and as long for one that gets no room. That is a frame of a fast camera.
	passPatience = 20 * time.Millisecond
)

// A turn is when a stream's pass leaves.
type turn uint8

const (
	never turn = iota
	inSpareRoom
	asItsOwn // in the stream's own share of the link
)

// Protects reports whether a stream's samples may be sent more than once, and so have to be queued.
func Protects(s *roster.Stream) bool { return s.Path().Noise() > 0 || s.Writer().Rule().Copies > 1 }

// protect begins a further pass of a sample that has just left, and reports whether it does.
func (b *Backlog) protect(now time.Duration, q *queue, e *Entry) bool {
	e.passes++
	all, wanted := e.sample.Cut().All(), q.Writer().Rule().Copies
	unreliable := q.BestEffort() || slices.ContainsFunc(q.Readers(), func(rd *roster.Reader) bool { return !rd.Reliable() })
	if !unreliable || e.repeated || e.todo.Len() > 0 || q.pass != nil || !e.sample.Complete() {
		return false
	}
	if _, controlled := q.Controller(); wanted == 0 && !controlled && !q.Writer().Rule().NoCut {
		e.worth = policy.NextPass(q.Path().Noise(), all.To-1, e.passes)
	} else if e.worth = policy.Worthless; e.passes < wanted {
		e.worth = policy.MoreThanASample
	}
	if e.worth == policy.Worthless {
		return false
	}
	e.todo.Add(all.From, all.To)
	e.stage, e.spacedAt, e.fed, q.pass = spare, q.begunAt+time.Duration(e.passes)*passSpacing, now, e
	b.account(q, e, 1)
	return true
}

// passTurn says when the stream's pass leaves, and ends it if that is never.
func (b *Backlog) passTurn(now time.Duration, q *queue) turn {
	e := q.pass
	if e == nil {
		return never
	}
	// An overloaded stream uses all of its share anyway, and only chooses what for.
	if q.Writer().Rule().Copies > 1 || e.worth == policy.MoreThanASample && q.BestEffort() && q.linkLoad().Overloaded() {
		return asItsOwn
	}
	if q.samples.Len() == 0 || q.samples.At(0).stage == held {
		return inSpareRoom
	}
	since := q.samples.At(0).arrived
	if e.worth == policy.MoreThanASample {
		since = max(since, e.fed)
	}
	if q.BestEffort() && now-since < passPatience {
		return inSpareRoom
	}
	b.dropSpare(now, q, e)
	return never
}

// NextSpare is Next for what a stream sends in spare room.
func (b *Backlog) NextSpare(now time.Duration, s *roster.Stream) (*Entry, fragment.Range) {
	q := b.queue(s)
	if b.passTurn(now, q) == inSpareRoom && (now >= q.pass.spacedAt || q.samples.Len() > 0) {
		return q.pass, q.pass.todo.At(0)
	}
	for q.spares.Len() > 0 {
		e := q.spares.At(0)
		if acked := b.protocol.Acked(s); acked == reliability.None || e.seq >= acked {
			return e, e.todo.At(0)
		}
		b.dropSpare(now, q, e)
	}
	return nil, fragment.Range{}
}

// spareRepair queues a repair that no reader has asked for, of a sample that is held whole.
func (b *Backlog) spareRepair(now time.Duration, q *queue, r reliability.Repair) {
	if q.spares.Len() == 0 || q.spares.Back().seq != r.Seq {
		if q.spares.Len() >= maxRepairs || !b.store.Fits(entryCost) {
			return
		}
		e := b.newEntry(q, r.Seq, r.To)
		e.stage, e.repeated, e.arrived, e.charged = spare, true, now, entryCost+int(e.sample.Held())
		q.spares.Push(e)
		b.account(q, e, 1)
	}
	q.spares.Back().todo.Add(r.Pieces.From, r.Pieces.To)
}

// takeSpare takes the stream's pass, or its first spare repair, out of the queue.
func (b *Backlog) takeSpare(q *queue, e *Entry) {
	if b.account(q, e, -1); e == q.pass {
		q.pass = nil
	} else {
		q.spares.Remove(0)
	}
}

func (b *Backlog) dropSpare(now time.Duration, q *queue, e *Entry) {
	b.takeSpare(q, e)
	b.free(now, e)
}

// DropSpare gives up an entry from NextSpare.
func (b *Backlog) DropSpare(now time.Duration, s *roster.Stream, e *Entry) {
	b.dropSpare(now, b.queue(s), e)
}

// passDeadline returns when the stream's pass may begin, or has to give way.
func (q *queue) passDeadline(now time.Duration) time.Duration {
	switch e := q.pass; {
	case e != nil && q.samples.Len() > 0 && q.samples.At(0).stage != held && q.Writer().Rule().Copies == 0:
		if at := q.samples.At(0).arrived + passPatience; at > now {
			return at
		}
		return max(e.fed, now) + passPatience
	case e != nil && e.spacedAt > now:
		return e.spacedAt
	}
	return packet.Never
}
