package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

const (
	// maxFlights bounds one stream's. A sample beyond it is repaired all the same,
	// but as if for the first time.
	maxFlights        = 1024
	maxRetainedRounds = 8
)

// retainTime returns for how long after it last left a sample that the writer has
// given up is still repaired: until its answer is well overdue. Its readers get
// nothing newer meanwhile.
func retainTime(st *stream) time.Duration {
	const least = 500 * time.Millisecond // about what a person takes for a stall
	return max(least, st.Path().AnswerTime()*3/2)
}

// A flight is a sample that has left, is kept for repair, and is not yet acknowledged.
type flight struct {
	seq, pieces int64
	to          rtps.GUID       // whom it was addressed to
	sentAt      time.Duration   // when it, or a repair that was asked for, last left
	round       int             // of repair; 0 for the first transmission
	requested   fragment.Ranges // the pieces of this round
	reported    int64           // the highest piece that a reader has reported lost
	unasked     int             // how often it has been repeated since, on a timer
	overflowed  bool            // this round repairs a long run, which more packets would make worse
	unobserved  bool            // the path does not count its packets
	risky       bool            // some of its repairs may well be lost
	assured     bool            // this round is all but sure to complete it
}

func (st *stream) search(seq int64) int {
	return st.flights.Search(seq, func(f *flight) int64 { return f.seq })
}

func (st *stream) flight(seq int64) *flight {
	if i := st.search(seq); i < st.flights.Len() && st.flights.At(i).seq == seq {
		return st.flights.At(i)
	}
	return nil
}

// launch returns a sample's flight, which may be new.
func (m *Machine) launch(st *stream, seq, pieces int64, to rtps.GUID) *flight {
	f := st.flight(seq)
	if f == nil {
		if st.flights.Len() >= maxFlights {
			m.land(st, st.flights.At(0).seq+1)
		}
		f = m.flights.Get()
		f.requested.Clear()
		*f = flight{seq: seq, pieces: pieces, to: to, requested: f.requested}
		st.flights.Insert(st.search(seq), f)
	}
	return f
}

// land forgets the flights below seq.
func (m *Machine) land(st *stream, seq int64) {
	for st.flights.Len() > 0 && st.flights.At(0).seq < seq {
		m.flights.Put(st.flights.At(0))
		st.flights.Remove(0)
	}
}

// Sweep forgets the flights that no reader has acknowledged, once their samples are forgotten.
func (m *Machine) Sweep(s *roster.Stream) {
	for st := m.streams.Find(s.Handle); st != nil && st.flights.Len() > 0; m.land(st, st.flights.At(0).seq+1) {
		if _, ok := m.backlog.Cached(s.Writer(), st.flights.At(0).seq); ok {
			return
		}
	}
}

// Sent notes that a sample has left as far as it is held, in so many pieces: 0 if
// it is not kept for repair. It reports whether that is the highest yet on the stream.
func (m *Machine) Sent(now time.Duration, s *roster.Stream, seq int64, to rtps.GUID, pieces int64) bool {
	st := m.stream(s)
	first := seq > st.highest
	st.tallySent(now, seq, first)
	st.highest, st.progressed = max(st.highest, seq), true
	st.gapsDue = st.gapsDue || st.owed.Overlaps(0, seq)
	if pieces > 0 && s.Writer().MayRepair() {
		f := m.launch(st, seq, pieces, to)
		f.sentAt, st.took = now, now-st.begunAt
		st.pace = st.took / time.Duration(pieces)
		m.watch(st, m.overdueAt(st, f))
		m.forestall(now, st, f)
		m.repeatTail(now, st, f)
	}
	if pieces > 1 || !first {
		st.expect(seq)
	}
	return first
}

// Repaired notes that the pieces of a repair have left, as far as they are held.
func (m *Machine) Repaired(now time.Duration, s *roster.Stream, seq int64) {
	st := m.stream(s)
	st.tallySent(now, seq, false)
	f := st.flight(seq)
	if f != nil && f.unasked == 0 {
		f.sentAt = now
	}
	if f != nil {
		m.watch(st, m.overdueAt(st, f))
	}
	if f == nil || f.unasked == 0 {
		st.progressed = true
		st.expect(seq)
	}
}

// expect arranges to ask the readers whether a sample has arrived.
func (st *stream) expect(seq int64) {
	if !st.BestEffort() {
		st.solicit, st.awaiting, st.retries = true, max(st.awaiting, seq), 0
	}
}

// nextRetained returns the first sample from from to to-1 that the stream's readers
// lack and can still get from us, though the writer may have given it up, or else to.
func (m *Machine) nextRetained(now time.Duration, st *stream, from, to int64) int64 {
	if from = max(from, m.Acked(st.Stream)); from >= to {
		return to
	}
	to = m.nextRetainedOn(now, st, from, to)
	for _, g := range st.Writer().Groups() {
		to = m.nextRetainedOn(now, m.stream(g), from, to)
	}
	for _, s := range st.Writer().Streams() {
		if st.Multicast() && !s.Multicast() {
			to = m.nextRetainedOn(now, m.stream(s), from, to)
		}
	}
	return to
}

func (m *Machine) nextRetainedOn(now time.Duration, st *stream, from, to int64) int64 {
	for i := st.search(from); i < st.flights.Len() && st.flights.At(i).seq < to; i++ {
		f := st.flights.At(i)
		if progress, _ := m.backlog.Find(st.Stream, f.seq); progress == Repairing || now-f.sentAt < retainTime(st) && f.round < maxRetainedRounds && !m.holdsUp(now, st, f, to) {
			if c, _ := m.backlog.Cached(st.Writer(), f.seq); c.Whole {
				return f.seq
			}
		}
	}
	return to
}

// holdsUp reports whether retaining a flight whose repair has left would make the
// readers wait for a later one whose time was over a round trip ago, or two more if
// that repair may not be enough. A reader that asks for one partial sample in each
// round trip would otherwise never catch up.
func (m *Machine) holdsUp(now time.Duration, st *stream, f *flight, givenUpBelow int64) bool {
	patience := retainTime(st) + st.Path().AnswerTime()
	if !f.assured {
		patience += 2 * st.Path().AnswerTime()
	}
	overdue := func(s *roster.Stream) bool {
		on := m.stream(s)
		i := on.search(f.seq + 1)
		return i < on.flights.Len() && on.flights.At(i).seq < givenUpBelow && now-on.flights.At(i).sentAt >= patience
	}
	return overdue(st.Stream) || slices.ContainsFunc(st.Writer().Groups(), overdue)
}

// Widen makes an address take in another reader too, and reports whether it had to.
// A zero part of an address is anyone.
func Widen(to *rtps.GUID, also rtps.GUID) bool {
	switch {
	case to.Prefix != also.Prefix && to.Prefix != rtps.Prefix{}:
		*to = rtps.GUID{}
	case to.Entity != also.Entity && to.Entity != 0:
		to.Entity = 0
	default:
		return false
	}
	return true
}

// repairOutstanding reports whether a sample from seq on has been repaired, and is not yet acknowledged.
func (st *stream) repairOutstanding(seq int64) bool {
	i := st.search(seq)
	return i < st.flights.Len() && st.flights.At(i).round > 0
}
