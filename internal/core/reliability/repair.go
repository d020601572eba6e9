package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// An answer has gone on to the writer too, whose resend supplies the bytes that
// the cache lacks, and any sample that fits a packet.

// AckNack takes a reader's acknowledgement.
func (m *Machine) AckNack(now time.Duration, writer *roster.Writer, rd *roster.Reader, a *rtps.AckNack) {
	r := m.readers.Of(rd.Handle)
	from, to := a.Missing.Run(0)
	before, missed := r.acked, r.missing
	if r.missing, r.acked = a.Missing, max(r.acked, a.Missing.Base); from < min(to, r.acked) {
		// It asks for what it once acknowledged: it has lost the writer, and matched it anew.
		r.acked, r.flowing = from, false
		writer.NoteUnmatch()
	}
	if r.acked != before {
		m.Recount(now, writer)
	}
	for _, s := range writer.Streams() {
		if slices.Contains(s.Readers(), rd) {
			m.acknowledged(now, m.stream(s), r, from < to)
		}
	}
	for ; from < to; from, to = a.Missing.Run(to) {
		for seq := from; seq < to; seq++ {
			m.repairAll(now, writer, rd, seq, r.flowing && !missed.Has(seq), to-from)
		}
	}
	r.flowing = r.flowing || before > 0 && r.acked > before && !missed.Has(before)
}

// acknowledged takes an ACKNACK on a stream that reaches its reader, and times it if it can.
func (m *Machine) acknowledged(now time.Duration, st *stream, r *reader, nack bool) {
	if st.nacked = nack || st.nacked && r.acked <= st.highest && st.repairOutstanding(r.acked); st.timedAt != 0 && (r.acked > st.timedSeq || r.missing.Has(st.timedSeq)) {
		if st.Path().Answered(now - st.timedAt); !nack {
			st.Path().RoundTrip(now, now-st.timedAt)
		}
		st.timedAt = 0
	} else if nack {
		st.timedAt = 0 // its acknowledgement will wait for a repair
	}
	acked := m.Acked(st.Stream)
	st.tallyAnswer(acked)
	if st.concludeTest(now, acked); st.flights.Len() == 0 || st.flights.At(0).seq >= acked {
		return
	}
	// After one round of repair, it is clear which heartbeat this answers.
	if f := st.flights.At(0); f.round == 1 && f.unasked == 0 {
		st.Path().Answered(st.awaited(now, f))
	}
	if m.land(st, acked); st.settles() {
		m.agenda.Touch(st.Stream)
	}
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

// hasSent reports whether a sample has had its turn on the stream, if only as the repair of a group's.
func (st *stream) hasSent(seq int64) bool { return seq <= st.highest || st.flight(seq) != nil }

// round returns a sample's flight, and whether a NACK for it begins a new round
// of repair. One that comes soon after a repair was written before that arrived.
func (m *Machine) round(now time.Duration, q *request, rd *roster.Reader, seq int64) (f *flight, begins bool) {
	f = m.launch(q.on, seq, q.Cut.All().To-1, rd.GUID())
	widened := Widen(&f.to, rd.GUID())
	early := f.requested.Len() > 0 && now-f.sentAt < q.on.Path().AnswerTime()*7/8
	if begins = q.progress == Absent && (!early || widened || q.on.Multicast()); begins {
		f.round, f.unasked, f.assured, f.risky, f.overflowed = f.round+1, 0, false, false, false
		f.requested.Clear()
	}
	return f, begins
}

// overflowed tells the path by which a sample left that a long run of it was lost.
func (q *request) overflowed(now time.Duration, seq int64) {
	var sentAt time.Duration
	if f := q.origin.flight(seq); f != nil {
		sentAt = f.sentAt
	}
	q.origin.Path().Overflowed(now, sentAt)
}

// repairAll takes a request for all of a sample, in a run of so many. With news
// set, it is the first report of a loss.
func (m *Machine) repairAll(now time.Duration, writer *roster.Writer, rd *roster.Reader, seq int64, news bool, run int64) {
	q, ok := m.request(now, writer, rd, seq, false)
	if q.origin == nil || !q.origin.hasSent(seq) || q.progress != Absent || m.inFlight(now, q.origin, seq) || m.readers.Of(rd.Handle).skipped.Has(seq) {
		return
	}
	if q.origin.tallyRequest(now, seq); news && run < path.LongRun {
		q.origin.Path().Lost(1, 0)
	} else if news {
		q.origin.Path().Lost(0, 1)
	}
	if !ok {
		return
	}
	all := q.Cut.All()
	if all.To > path.LongRun {
		q.overflowed(now, seq)
	}
	if f, begins := m.round(now, &q, rd, seq); begins {
		r := Repair{Seq: seq, To: f.to, Pieces: all, Copies: 1}
		if f.requested.Add(all.From, all.To); f.pieces < path.LongRun {
			r.Copies, _ = copies(q.origin.Path().Noise(), f.pieces, f.round)
		}
		m.backlog.Repair(now, q.on.Stream, r)
	}
}

// NackFrag takes a reader's request for fragments.
func (m *Machine) NackFrag(now time.Duration, writer *roster.Writer, rd *roster.Reader, n *rtps.NackFrag) {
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
	st, all := q.on, q.Cut.All().To
	end, early := st.heard(now, n, all)
	if n.Seq >= st.highest {
		end = min(end, q.underWay(&n.Missing))
	}
	if f := q.origin.flight(n.Seq); f != nil {
		if q.origin.withholds(now, f, m.backlog.Front(q.origin.Stream)) {
			m.agenda.Touch(q.origin.Stream)
			return
		}
		// It may answer an earlier heartbeat than the last, so it only raises the estimate.
		if took := q.origin.awaited(now, f); f.round == 0 && q.progress == Absent && !st.nacked && took > st.Path().AnswerTime() {
			st.Path().Answered(took)
		}
	}
	st.nacked, st.timedAt = true, 0
	st.tallyRequest(now, n.Seq)
	if !rd.Dialect().AsksForEveryPartial {
		m.repeatAnew(now, q.origin)
	}
	f, _ := m.round(now, &q, rd, n.Seq)
	round := f.round
	if early { // this round is to be the last
		f.round, f.risky, round = max(f.round, 1), false, policy.MostPasses
	}
	wanted := &m.scratch
	wanted.Clear()
	for from, to := n.Missing.Run(0); from < min(to, end); from, to = n.Missing.Run(to) {
		wanted.Add(from, min(to, end))
	}
	for _, known := range [...]*fragment.Ranges{&f.requested, q.pending} {
		for i := 0; known != nil && i < known.Len(); i++ {
			// What waits for the writer's bytes has to be asked for again.
			if known == &f.requested || q.progress != Absent {
				wanted.Remove(known.At(i).From, known.At(i).To)
			}
		}
	}
	// This round completes the sample only if the NACK speaks for all of it, or all but a repeated tail.
	final := early || end == all && q.progress != Leaving && n.Missing.Base+rtps.MaxSetBits >= all
	if f.assured = final && !f.risky; wanted.Len() == 0 {
		m.agenda.Touch(st.Stream)
		return
	}
	r := Repair{Seq: n.Seq, To: f.to, Copies: 1}
	if missing, inRuns := m.countLoss(&q, f, wanted); inRuns {
		f.overflowed, f.risky, f.assured = true, true, false
		q.overflowed(now, n.Seq)
	} else {
		var enough bool
		r.Copies, enough = copies(q.origin.Path().Noise(), missing, round)
		f.risky, f.assured = f.risky || !enough, f.assured && enough
	}
	for i := range wanted.Len() {
		r.Pieces = wanted.At(i)
		f.requested.Add(r.Pieces.From, r.Pieces.To)
		m.backlog.Repair(now, st.Stream, r)
	}
}

// underWay returns the first piece that a NACK_FRAG may name only because it has yet
// to arrive: the start of a run that goes on into pieces that have not left.
func (q *request) underWay(missing *rtps.Set) int64 {
	if q.progress != Leaving || q.pending.Len() == 0 {
		return q.Cut.All().To
	}
	from := q.pending.At(q.pending.Len() - 1).From
	if !missing.Has(from) {
		return from
	}
	return runBefore(missing, from)
}

// runBefore returns the start of the run of missing pieces that ends just before the given one.
func runBefore(missing *rtps.Set, piece int64) int64 {
	for missing.Has(piece - 1) {
		piece--
	}
	return piece
}

// countLoss tells the path of the wanted pieces that no NACK has named before. It
// returns how many are wanted, and whether some were lost in a long run.
func (m *Machine) countLoss(q *request, f *flight, wanted *fragment.Ranges) (missing int64, inRuns bool) {
	for i := range wanted.Len() {
		run := wanted.At(i)
		length, news := run.To-run.From, max(run.To-max(run.From, f.reported+1), 0)
		if missing, f.reported = missing+length, max(f.reported, run.To-1); length >= path.LongRun {
			inRuns = true
			q.origin.Path().Lost(0, news)
		} else {
			q.origin.Path().Lost(news, 0)
		}
	}
	return missing, inRuns
}

// copies returns how often to send each of so many missing packets, in the given
// round of repair, counted from 1, and whether that is all but sure to be enough.
// Each round is more determined than the one before to be the last.
func copies(loss float64, missing int64, round int) (n int, enough bool) {
	const tolerated = 0.02 // the chance of another round, so that it lies beyond the 95th percentile
	left := float64(missing) * loss
	for n = 1; left > tolerated && n < min(round+1, policy.MostPasses); n++ {
		left *= loss
	}
	return n, left <= tolerated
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
		n, _ := copies(s.Path().Noise(), 1, 2)
		return n
	default:
		return 1
	}
	progress, _ := m.backlog.Find(s, d.Seq)
	r := Repair{Seq: d.Seq, Pieces: c.Cut.All(), Copies: 1}
	switch {
	case answer && (progress != Absent || now-f.sentAt < path.LongestAnswer): // or else its NACK has drawn no repair of ours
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
