package admission

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/agenda"
	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// A Bypass sends a small sample without queueing it, and reports whether it could.
type Bypass interface {
	Bypass(now time.Duration, s *roster.Stream, e *intake.Event) bool
}

// Parts are what an Admission works with.
type Parts struct {
	Roster   *roster.Roster
	Protocol *reliability.Machine
	Backlog  *backlog.Backlog
	Agenda   *agenda.Agenda
	Bypass   Bypass
	Polls    *poll.Table
	Gate     packet.Gate // may be nil
}

// An Admission is the filter of one port.
type Admission struct {
	parts   Parts
	version uint64 // of the poll table, plus one, when it was last applied
	writers list.Table[roster.Writer, writer]
	streams list.Table[roster.Stream, stream]

	withheldAt time.Duration
}

type stream struct {
	*roster.Stream
	writer *writer
	// own is the subscription of its address, and verdicts the one whose polls hold
	// here: of a reader with several addresses, one stands for all.
	own, verdicts *subscription
	polled        bool // a poll counter is in force
	releaseAt     time.Duration
	// The writer's first copy has come up to this byte of this sample.
	seq, through int64
	unread       int64 // the latest sample that no other host wanted
}

// An arrival is how data stands to what came before it on a stream.
type arrival uint8

const (
	fresh     arrival = iota // the first of a new sample
	continued                // more of that
	resent
)

// New returns a filter that knows no writer yet.
func New(p Parts) *Admission { return &Admission{parts: p} }

func (a *Admission) stream(s *roster.Stream) *stream {
	if st := a.streams.Find(s.Handle); st != nil {
		return st
	}
	w, addr := a.writers.Of(s.Writer().Handle), s.Path().Addr()
	return a.streams.Put(s.Handle, &stream{Stream: s, writer: w, own: w.subscribe(addr), verdicts: w.subscribe(addr), releaseAt: packet.Never})
}

// CloseStream forgets a stream.
func (a *Admission) CloseStream(s *roster.Stream) {
	if st := a.streams.Find(s.Handle); st != nil {
		a.unsubscribe(st, st.own)
		a.unsubscribe(st, st.verdicts)
		a.streams.Put(s.Handle, nil)
	}
}

// CloseWriter forgets a writer.
func (a *Admission) CloseWriter(w *roster.Writer) { a.writers.Put(w.Handle, nil) }

func (st *stream) note(d *rtps.Data) arrival {
	end := d.Offset() + int64(len(d.Payload))
	switch {
	case d.Seq > st.seq:
		st.seq, st.through = d.Seq, end
		return fresh
	case d.Seq == st.seq && d.Offset() >= st.through && end > st.through:
		st.through = end
		return continued
	}
	return resent
}

// Data takes DATA or DATA_FRAG that came for a stream.
func (a *Admission) Data(now time.Duration, s *roster.Stream, e *intake.Event) {
	if a.parts.Roster.Overhear(s.Writer(), &e.Data); s.Multicast() && a.unread(now, a.stream(s), &e.Data) {
		return
	}
	judged := len(s.Copies()) == 0 && a.take(now, a.stream(s), e)
	for _, c := range s.Copies() {
		judged = a.take(now, a.stream(c), e) || judged
	}
	if judged {
		a.setGate(now, a.stream(s))
	}
}

// unread reports whether data is dropped because no other host reads it. The other
// parts never hear of such a sample, so a reader that comes later is not told to
// do without it, and gets what the writer sends again.
func (a *Admission) unread(now time.Duration, st *stream, d *rtps.Data) bool {
	switch {
	case d.Seq > st.seq && a.parts.Roster.Unread(now, st.Stream):
		st.unread, a.withheldAt = d.Seq, now
		st.Counter().Offered(int(d.SampleSize), st.Writer().Offer(d.Seq))
		st.Counter().Dropped(meter.Unread)
	case d.Seq != st.unread || d.Seq != st.seq || d.Offset() < st.through:
		return false // a verdict holds for the rest of the sample's first copy
	}
	st.note(d)
	return true
}

// Withholds reports whether a sample has been dropped as unread since the given time.
func (a *Admission) Withholds(since time.Duration) bool { return a.withheldAt >= since }

// take reports whether the filter saw the sample for the first time.
func (a *Admission) take(now time.Duration, st *stream, e *intake.Event) bool {
	s, d, queues := st.Stream, &e.Data, a.parts.Backlog
	came, ticket := st.note(d), backlog.Ticket{}
	if came == resent && d.Offset() == 0 {
		a.parts.Protocol.Resending(now, s, d.Seq)
	}
	switch {
	case came == fresh && s.Lingers(now) && queues.Busy(s):
		// What does not have to wait still goes, in case a new reader is there.
		s.Counter().Dropped(meter.Unmatched)
		return false
	case came == fresh && (s.Multicast() || len(s.Writer().Groups()) == 0):
	case queues.Continue(now, s, e, came == resent):
		return false
	case came == continued:
		queues.Supply(now, s, e)
		return false
	case came == resent && s.BestEffort() && d.Offset() > 0:
		return false // the rest of a sample that has left, or been dropped
	default:
		// What is new on this stream may have gone by multicast before.
		copies := a.parts.Protocol.Resent(now, s, rtps.GUID{Prefix: e.Dest, Entity: d.Reader}, d)
		if copies == 0 {
			if !queues.Supply(now, s, e) {
				s.Counter().Dropped(meter.Duplicate)
			}
			return false
		}
		if d.Seq <= a.parts.Protocol.Highest(s) {
			ticket.Copies = copies
		}
	}
	if came == fresh {
		a.parts.Protocol.Written(now, s, d.Seq)
		queues.Carry(s, d.Seq)
	}
	return a.admit(now, st, e, ticket)
}

func (a *Admission) admit(now time.Duration, st *stream, e *intake.Event, t backlog.Ticket) (judged bool) {
	s, d, queues := st.Stream, &e.Data, a.parts.Backlog
	var why policy.Refusal
	switch {
	case a.parts.Protocol.Skipped(s, d.Seq):
		a.parts.Protocol.Skip(s, d.Seq) // whoever asked for it is told again
		return false
	case a.admitted(st, d.Seq):
		if e.Trimmed {
			return false
		}
	case e.Trimmed && !st.polled:
		return true // the gate was shut for others, and the reader will ask again
	case st.writer.filtered && st.verdicts.refused.Has(d.Seq):
		why = st.verdicts.why
	case s.Writer().AwaitsName():
		s.Counter().Offered(int(d.SampleSize), s.Writer().Offer(d.Seq))
		st.writer.unjudged, t.Held = true, true
		queues.Enqueue(now, s, e, t)
		return false
	default:
		s.Counter().Offered(int(d.SampleSize), s.Writer().Offer(d.Seq))
		why, t.Paid = a.judge(now, st, d.Seq, d.Droppable(), e.Trimmed)
		judged = true
	}
	ahead, _ := queues.Held(s, 0)
	switch {
	case why != 0 && (e.Trimmed || !st.defers(why, int(d.SampleSize))):
		if a.parts.Protocol.Skip(s, d.Seq); judged {
			s.Counter().Dropped(reasons[why])
		}
	case why != 0 || ahead != 0 && ahead < d.Seq:
		queues.Enqueue(now, s, e, backlog.Ticket{Held: true, Copies: t.Copies})
		queues.Prune(now, s, reasons[st.verdicts.why])
		if head, _ := queues.Held(s, 0); judged && why == 0 && d.Droppable() && head != 0 {
			// The turn that the filter gave goes to the sample that has waited longest.
			st.verdicts.refused.Remember(d.Seq)
			a.release(now, st, head, t.Paid)
		}
		a.Attend(now, s)
	default:
		if st.verdicts.admit(d.Seq); !a.parts.Bypass.Bypass(now, s, e) {
			queues.Enqueue(now, s, e, t)
		}
	}
	return judged
}

// Observe counts data that has already left by itself.
func (a *Admission) Observe(s *roster.Stream, d *rtps.Data) {
	a.parts.Roster.Overhear(s.Writer(), d)
	switch a.stream(s).note(d) {
	case fresh:
		isNew := s.Writer().Offer(d.Seq)
		s.Counter().Offered(int(d.SampleSize), isNew)
		s.Counter().SentSample(isNew)
	case resent:
		s.Counter().Repaired()
	}
}
