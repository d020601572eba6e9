package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// Where only the writer knows which queued samples are stale, a heartbeat tells
// the readers of the first few. They ask for each, and the writer answers with a
// GAP for those that it has given up. Its resends of the others are discarded.
const (
	// askWriterEvery bounds how long a stale sample goes unnoticed, at two periods of a 50 Hz topic.
	askWriterEvery = 40 * time.Millisecond
	// A question is about so many samples, and twice those that the last showed stale.
	// If the last showed nothing, it is about twice as many.
	leastQuestion = 16
)

type question struct {
	askAgainAt time.Duration
	askedAbout int64 // the highest sample written when it was last asked
	announced  int64 // and the highest that it named
	stale      int   // queued samples that the writer has given up since
	length     int   // of that question
	answered   bool  // the writer has resent a sample since
}

func (m *Machine) askWriter(now time.Duration, st *stream, front Front) {
	// A reader that holds part of a sample asks for no later one, and the first
	// heartbeat that a reader gets may make it start after the last sample named.
	if !front.Undecided || front.Begun || now < st.askAgainAt || st.written <= st.askedAbout && st.stale == 0 ||
		st.phase != running || st.unusedCounts() == 0 || st.silent() || m.Acked(st.Stream) == None {
		return
	}
	h := m.beginQuestion(now, st, front.Lowest)
	length := leastQuestion + 2*st.stale
	if !st.answered {
		length = max(length, 2*st.length)
	}
	length = min(length, rtps.MaxSetBits)
	h.Last, h.Count = min(st.written, front.Lowest+int64(length)-1), st.takeCount()
	for _, rd := range st.Readers() {
		if h.Reader = rd.GUID().Entity; rd.Answers() {
			m.wire.Heartbeat(now, st.Stream, rd.GUID().Prefix, h)
		}
	}
	st.question = question{askAgainAt: now + askWriterEvery, askedAbout: st.written, announced: max(st.announced, h.Last), length: length}
}

// Resending notes that the writer has begun to send a sample again. If it answers
// only for the samples that it has, those that it passed over are stale.
func (m *Machine) Resending(now time.Duration, s *roster.Stream, seq int64) {
	st, readers := m.stream(s), s.Writer().Readers()
	if seq > st.announced {
		return
	}
	from := st.resent + 1
	if st.resent, st.answered = seq, true; from > seq {
		from = 1 // it answers another NACK
	}
	// With several readers, the order is that of their NACKs.
	i := slices.IndexFunc(readers, (*roster.Reader).Reliable)
	if !s.Writer().Dialect().IgnoresStaleNacks || i < 0 || slices.ContainsFunc(readers[i+1:], (*roster.Reader).Reliable) {
		return
	}
	missing := &m.readers.Of(readers[i].Handle).missing
	for from, to := missing.Run(from); from < min(to, seq) && missing.Has(seq); from, to = missing.Run(to) {
		m.abandon(now, st, readers[i], from, min(to, seq))
	}
}

// inFlight reports whether readers ask for a sample only because they heard of it
// before it left: they lack all from it up to the queue.
func (m *Machine) inFlight(now time.Duration, st *stream, seq int64) bool {
	if seq > st.announced || now-st.sentAt > 2*st.Path().AnswerTime()+cleanSlack {
		return false
	}
	for _, rd := range st.Readers() {
		missing := &m.readers.Of(rd.Handle).missing
		if from, to := missing.Run(seq); from == seq && to > from && to <= min(st.highest, st.announced, missing.Base+rtps.MaxSetBits-1) {
			return false
		}
	}
	return true
}
