package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// A GAP that finds no room is let go: the reader asks again, and gets another.
const maxHeldGaps = 64

type gaps struct {
	heldGaps []heldGap
	// owed are skipped samples. Readers are told when they have a use for it:
	// before a heartbeat, or, with gapsDue, behind a later sample.
	owed    fragment.Ranges
	gapsDue bool
	// ungapped are the samples that will not come, and that a GAP could not safely name.
	ungapped fragment.Ranges
	// unmatched are the samples that were skipped while discovery knew no reader.
	unmatched list.Seqs
	// So many of the readers have been told of the hole before this sample.
	told       int
	toldBefore int64
}

// A heldGap is part of one of the writer's GAPs, or the answer to a NACK.
type heldGap struct {
	to rtps.GUID
	fragment.Range
}

// Skip notes that the stream's present readers will never get a sample.
func (m *Machine) Skip(s *roster.Stream, seq int64) {
	st := m.stream(s)
	if !s.Matched() {
		st.unmatched.Remember(seq)
	}
	for _, rd := range s.Readers() {
		m.readers.Of(rd.Handle).skipped.Remember(seq)
	}
	if !s.BestEffort() {
		st.owed.Add(seq, seq+1)
	}
}

// Skipped reports whether a sample was skipped for all of the stream's readers.
func (m *Machine) Skipped(s *roster.Stream, seq int64) bool {
	for _, rd := range s.Readers() {
		if !m.readers.Of(rd.Handle).skipped.Has(seq) {
			return m.skippedUnmatched(s, seq)
		}
	}
	return len(s.Readers()) > 0 || m.skippedUnmatched(s, seq)
}

func (m *Machine) skippedUnmatched(s *roster.Stream, seq int64) bool {
	skipped := func(s *roster.Stream) bool { return m.stream(s).unmatched.Has(seq) }
	return !s.Matched() && (skipped(s) || slices.ContainsFunc(s.Writer().Groups(), skipped))
}

// Gap takes one of the writer's. It waits for the samples before it, as a heartbeat does.
func (m *Machine) Gap(now time.Duration, s *roster.Stream, dest rtps.Prefix, g *rtps.Gap) {
	st, to := m.stream(s), rtps.GUID{Prefix: dest, Entity: g.Reader}
	reader := s.Writer().Reader(to)
	for from, end := g.Start, g.Also.Base; ; {
		if reader != nil || g.Reader == 0 {
			m.abandon(now, st, reader, from, end)
		}
		m.holdGap(st, to, from, end)
		if from, end = g.Also.Run(end); from == end {
			return
		}
	}
}

func (m *Machine) holdGap(st *stream, to rtps.GUID, from, end int64) {
	for i := range st.heldGaps {
		if g := &st.heldGaps[i]; g.to == to && from <= g.To && end >= g.From {
			g.From, g.To = min(g.From, from), max(g.To, end)
			from = end
			break
		}
	}
	if from < end && len(st.heldGaps) < maxHeldGaps {
		st.heldGaps = append(st.heldGaps, heldGap{to, fragment.Range{From: from, To: end}})
	}
	m.agenda.Touch(st.Stream)
}

// sayGaps sends the GAPs that no queued sample precedes, less the samples that
// the writer has given up and we have not.
func (m *Machine) sayGaps(now time.Duration, st *stream, lowest int64, beforeHeartbeat bool) {
	kept := st.heldGaps[:0]
	for _, g := range st.heldGaps {
		if lowest == g.From+1 && lowest < g.To && m.justLeft(st, g.From) {
			g.From++ // a GAP behind each sample would crowd the link, and who lacks it asks again
		}
		for end := min(g.To, lowest); g.From < end; {
			next := m.nextRetained(now, st, g.From, end)
			if g.From < next {
				m.sayGap(now, st, g.to, g.From, next)
			}
			g.From = min(next+1, end)
		}
		if g.From < g.To {
			kept = append(kept, g)
		}
	}
	if st.heldGaps = kept; !st.gapsDue && !beforeHeartbeat {
		return
	}
	for st.owed.Overlaps(0, lowest) {
		from, end := st.owed.At(0).From, min(st.owed.At(0).To, lowest)
		if st.owed.Remove(0, end); len(st.Readers()) == 0 {
			m.sayGap(now, st, rtps.GUID{}, from, end)
		}
		// Not every vendor heeds a GAP that does not name the reader.
		for _, rd := range st.Readers() {
			if rd.Reliable() && m.readers.Of(rd.Handle).skipped.Has(end-1) || !st.Matched() {
				m.sayGap(now, st, rd.GUID(), from, end)
			}
		}
	}
	st.gapsDue = st.gapsDue && st.owed.Len() > 0
}

// justLeft reports whether a sample is the latest that the stream's readers were sent, here or by a group.
func (m *Machine) justLeft(st *stream, seq int64) bool {
	return seq == st.highest || slices.ContainsFunc(st.Writer().Groups(), func(g *roster.Stream) bool { return seq == m.stream(g).highest })
}

// Hole returns the next GAP that has to reach a best-effort reader before the
// given sample does, if there is one. Call Told when it is on its way.
func (m *Machine) Hole(s *roster.Stream, seq int64) (to rtps.Prefix, g rtps.Gap, ok bool) {
	st := m.stream(s)
	if seq <= st.highest+1 || !s.Writer().Reliable() {
		return to, g, false
	}
	if st.toldBefore != seq {
		st.toldBefore, st.told = seq, 0
	}
	for readers := s.Readers(); st.told < len(readers); st.told++ {
		// The readers of one participant may share their place in the sequence, so
		// one beside a reliable reader has to do with that one's GAPs.
		rd := readers[st.told].GUID()
		beside := func(o *roster.Reader) bool { return o.Reliable() && o.GUID().Prefix == rd.Prefix }
		if !readers[st.told].Dialect().ToleratesHoles && !slices.ContainsFunc(readers, beside) {
			return rd.Prefix, rtps.Gap{Reader: rd.Entity, Writer: s.Writer().GUID().Entity, Start: st.highest + 1, Also: rtps.Set{Base: seq}}, true
		}
	}
	return to, g, false
}

// Told notes that the GAP from Hole is on its way.
func (m *Machine) Told(s *roster.Stream) { m.stream(s).told++ }

// Follows reports whether a sample is new on the stream, and needs no GAP before it.
func (m *Machine) Follows(s *roster.Stream, seq int64) bool {
	_, _, hole := m.Hole(s, seq)
	return !hole && seq > m.stream(s).highest
}
