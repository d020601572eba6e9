package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// An answer has gone on to the writer too, whose resend supplies the bytes that
// the cache lacks, and any sample that fits a packet.

// AckNack takes a reader's acknowledgement.
func (m *Machine) AckNack(now time.Duration, writer *roster.Writer, rd *roster.Reader, a *rtps.AckNack) {
	r := m.readers.Of(rd.Handle)
	from, to := a.Missing.Run(0)
	before := r.acked
	if r.missing, r.acked = a.Missing, max(r.acked, a.Missing.Base); from < min(to, r.acked) {
		// It asks for what it once acknowledged: it has lost the writer, and matched it anew.
		r.acked = from
		writer.NoteUnmatch()
	}
	if r.acked != before {
		m.Recount(now, writer)
	}
	for _, s := range writer.Streams() {
		if st := m.answered(now, s, rd); st != nil {
			if st.timedAt != 0 && from == to && r.acked > st.timedSeq {
				s.Path().RoundTrip(now, now-st.timedAt)
			}
			if from < to || r.acked > st.timedSeq {
				st.timedAt = 0
			}
			m.land(st, m.Acked(s))
		}
	}
	for ; from < to; from, to = a.Missing.Run(to) {
		for seq := from; seq < to; seq++ {
			m.repairAll(now, writer, rd, seq)
		}
	}
}

// answered notes an answer on a stream, and returns that if it reaches the reader.
func (m *Machine) answered(now time.Duration, s *roster.Stream, rd *roster.Reader) *stream {
	if !slices.Contains(s.Readers(), rd) {
		return nil
	}
	st := m.stream(s)
	if st.askedAt != 0 {
		s.Path().Answered(now - st.askedAt)
		st.askedAt = 0
	}
	return st
}

// A request is a NACK for one sample, and how to answer it.
type request struct {
	Cached
	on, origin *stream // the stream to repair on, and the one by which the sample left
	progress   Progress
	pending    *fragment.Ranges
}

// request reports whether it is for us to send a reader pieces of a sample again.
// If the sample was skipped, the reader gets a GAP.
func (m *Machine) request(now time.Duration, writer *roster.Writer, rd *roster.Reader, seq int64, partial bool) (q request, ok bool) {
	w := m.Writer(writer)
	if now-w.askedAt > m.answerWindow {
		w.asked.Clear()
	}
	w.asked.Remember(seq)
	w.askedAt = now
	if s := writer.StreamTo(rd); s != nil {
		q.on = m.stream(s)
	}
	if q.origin = q.on; q.on == nil || !m.carries(q.on, seq) {
		for _, g := range writer.Groups() {
			// While a group is split, each of its readers has its own samples.
			if st := m.stream(g); q.origin == nil || m.carries(st, seq) && (partial || len(g.Copies()) == 0) {
				q.origin = st
			}
		}
	}
	if q.origin == nil {
		return q, false
	}
	if q.progress, _ = m.backlog.Find(q.origin.Stream, seq); q.on == nil || q.progress == Waiting || q.progress == Leaving {
		q.on = q.origin
	}
	carried := m.carries(q.origin, seq)
	if !carried && (m.readers.Of(rd.Handle).skipped.Has(seq) || m.skippedUnmatched(q.on.Stream, seq)) {
		m.holdGap(q.on, rd.GUID(), seq, seq+1)
		return q, false
	}
	q.progress, q.pending = m.backlog.Find(q.on.Stream, seq)
	q.Cached, ok = m.backlog.Cached(writer, seq)
	return q, ok && q.progress != Waiting && (carried || partial)
}

// carries reports whether a sample is queued on a stream, or in flight.
func (m *Machine) carries(st *stream, seq int64) bool {
	progress, _ := m.backlog.Find(st.Stream, seq)
	return progress != Absent || st.flight(seq) != nil
}

// round begins a round of repair, unless one is under way. It returns nil if the
// NACK came so soon after a repair that it was written before that arrived.
func (m *Machine) round(now time.Duration, q *request, rd *roster.Reader, seq int64) *flight {
	f := m.launch(q.on, seq, rd.GUID())
	widened := Widen(&f.to, rd.GUID())
	if q.progress != Absent {
		return f
	}
	if !widened && f.round > 0 && !q.on.Multicast() && now-f.sentAt < q.on.Path().AnswerTime()/4 {
		return nil
	}
	f.round++
	return f
}

// overflowed tells the path by which a sample left that a long run of it was lost.
func (q *request) overflowed(now time.Duration, seq int64) {
	var sentAt time.Duration
	if f := q.origin.flight(seq); f != nil {
		sentAt = f.sentAt
	}
	q.origin.Path().Overflowed(now, sentAt)
}

func (m *Machine) repairAll(now time.Duration, writer *roster.Writer, rd *roster.Reader, seq int64) {
	q, ok := m.request(now, writer, rd, seq, false)
	if !ok || q.progress != Absent || m.inFlight(now, q.origin, seq) {
		return
	}
	if q.Cut.All().To > path.LongRun {
		q.overflowed(now, seq)
	}
	if f := m.round(now, &q, rd, seq); f != nil {
		m.backlog.Repair(now, q.on.Stream, Repair{seq, f.to, q.Cut.All(), 1})
	}
}

// NackFrag takes a reader's request for fragments.
func (m *Machine) NackFrag(now time.Duration, writer *roster.Writer, rd *roster.Reader, n *rtps.NackFrag) {
	for _, s := range writer.Streams() {
		if st := m.answered(now, s, rd); st != nil && !s.Multicast() {
			st.timedAt = 0
		}
	}
	q, ok := m.request(now, writer, rd, n.Seq, true)
	switch {
	case ok:
	case rd.Dialect().ReassemblesByByte && n.Missing.Has(1):
		m.readers.Of(rd.Handle).unbegun = n.Seq // without a first fragment, it is as good as having none
		return
	default:
		if n.Seq >= m.Writer(writer).first {
			m.backlog.Leak(now, writer, n.Seq)
		}
		return
	}
	end := q.Cut.All().To
	var scattered, inRuns int64
	for from, to := n.Missing.Run(0); from < min(to, end); from, to = n.Missing.Run(to) {
		switch length := min(to, end) - from; {
		case q.pending != nil && q.pending.Overlaps(from, to):
		case length >= path.LongRun:
			inRuns += length
		default:
			scattered += length
		}
	}
	if f := q.on.flight(n.Seq); f == nil || f.round == 0 {
		q.origin.Path().Lost(scattered, inRuns)
	}
	f := m.round(now, &q, rd, n.Seq)
	if f == nil {
		return
	}
	r := Repair{Seq: n.Seq, To: f.to, Copies: 1}
	if inRuns > 0 {
		q.overflowed(now, n.Seq)
	} else {
		r.Copies = copies(q.origin.Path().Noise(), scattered, f.round)
	}
	for from, to := n.Missing.Run(0); from < min(to, end); from, to = n.Missing.Run(to) {
		r.Pieces = fragment.Range{From: from, To: min(to, end)}
		m.backlog.Repair(now, q.on.Stream, r)
	}
}

// copies returns how often to send each of so many missing packets, in the given
// round of repair, counted from 1. A further round costs only time, so the first
// is thrifty and each later one is more determined to be the last.
func copies(loss float64, missing int64, round int) int {
	const most = 4    // at 20% loss, one packet in 600 is still missing
	tolerated := 0.02 // packets expected to be missing afterwards
	if round == 1 {
		tolerated = 1
	}
	n := 1
	for left := float64(missing) * loss; left > tolerated && n < min(round+1, most); left *= loss {
		n++
	}
	return n
}

// Resent takes data that the writer has sent on the stream before, of a sample
// that is not queued there. It returns how often to send it as a new sample: 0 if
// its bytes are of use only to a repair.
func (m *Machine) Resent(now time.Duration, s *roster.Stream, to rtps.GUID, d *rtps.Data) int {
	st, w := m.stream(s), s.Writer()
	answer := now-st.writer.askedAt < m.answerWindow && st.writer.asked.Has(d.Seq)
	f := st.flight(d.Seq)
	c, cached := m.backlog.Cached(w, d.Seq)
	switch {
	case f != nil && cached:
	case answer && slices.ContainsFunc(w.Groups(), func(g *roster.Stream) bool { return m.repairs(m.stream(g), d.Seq, cached) }),
		d.Seq <= st.highest && (m.inFlight(now, st, d.Seq) || m.allHave(st, to, d.Seq)):
		return 0
	case d.FragmentSize == 0 && d.Seq <= st.highest && st.writer.Missed(d.Seq):
		s.Path().Lost(1, 0)
		return copies(s.Path().Noise(), 1, 2)
	default:
		return 1
	}
	progress, _ := m.backlog.Find(s, d.Seq)
	r := Repair{Seq: d.Seq, Pieces: c.Cut.All(), Copies: 1}
	switch {
	case answer:
		return 0
	case Widen(&f.to, to):
	case progress != Absent || now-f.sentAt < m.answerWindow:
		return 0
	case !c.Recut:
		// The writer answers a NACK that did not pass here, and so was not translated.
		// Of a recut sample, any piece may be the one that is missing.
		r.Pieces = c.Cut.Covering(d.Offset(), d.Offset()+int64(len(d.Payload)))
	}
	r.To = f.to
	m.backlog.Repair(now, s, r)
	return 0
}

// repairs reports whether a NACK for a sample of this group is answered without the writer.
func (m *Machine) repairs(g *stream, seq int64, cached bool) bool {
	progress, _ := m.backlog.Find(g.Stream, seq)
	return progress != Absent || cached && g.flight(seq) != nil
}

// allHave reports whether everyone whom a resend could be for has acknowledged it.
func (m *Machine) allHave(st *stream, to rtps.GUID, seq int64) bool {
	acked := m.Acked(st.Stream)
	return acked != None && seq < acked && (to.Entity == 0 || st.Writer().Reader(to) != nil) &&
		!slices.ContainsFunc(st.Readers(), func(rd *roster.Reader) bool { return !rd.Answers() })
}
