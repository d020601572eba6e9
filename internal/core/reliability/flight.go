package reliability

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

const (
	// maxFlights bounds one stream's. A sample beyond it is repaired all the same,
	// but as if for the first time.
	maxFlights = 1024
	// A sample that the writer has given up is repaired from the cache for
	// retainTime after it last left, in so many rounds. Its readers get nothing
	// newer meanwhile, so this is about what a person takes for a stall.
	retainTime        = 500 * time.Millisecond
	maxRetainedRounds = 8
)

// A flight is a sample that has left in fragments, and is not yet acknowledged.
type flight struct {
	seq    int64
	to     rtps.GUID // whom it was addressed to
	round  int       // of repair; 0 for the first transmission
	sentAt time.Duration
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
func (m *Machine) launch(st *stream, seq int64, to rtps.GUID) *flight {
	f := st.flight(seq)
	if f == nil {
		if st.flights.Len() >= maxFlights {
			m.land(st, st.flights.At(0).seq+1)
		}
		f = m.flights.Get()
		*f = flight{seq: seq, to: to}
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

// Sent notes that a sample has left as far as it is held, in fragments or whole.
// It reports whether that is the highest yet on the stream.
func (m *Machine) Sent(now time.Duration, s *roster.Stream, seq int64, to rtps.GUID, fragments bool) bool {
	st := m.stream(s)
	first := seq > st.highest
	st.highest, st.progressed = max(st.highest, seq), true
	st.gapsDue = st.gapsDue || st.owed.Overlaps(0, seq)
	if fragments && s.Writer().MayRepair() {
		// Flights that no reader acknowledges go when the store forgets their samples.
		for st.flights.Len() > 0 && now-st.flights.At(0).sentAt > retainTime {
			if _, ok := m.backlog.Cached(s.Writer(), st.flights.At(0).seq); ok {
				break
			}
			m.land(st, st.flights.At(0).seq+1)
		}
		m.launch(st, seq, to).sentAt = now
	}
	if fragments || !first {
		st.expect(seq)
	}
	return first
}

// Repaired notes that the pieces of a repair have left, as far as they are held.
func (m *Machine) Repaired(now time.Duration, s *roster.Stream, seq int64) {
	st := m.stream(s)
	if f := st.flight(seq); f != nil {
		f.sentAt = now
	}
	st.progressed = true
	st.expect(seq)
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
		if progress, _ := m.backlog.Find(st.Stream, f.seq); progress == Repairing || now-f.sentAt < retainTime && f.round < maxRetainedRounds {
			if c, _ := m.backlog.Cached(st.Writer(), f.seq); c.Whole {
				return f.seq
			}
		}
	}
	return to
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
