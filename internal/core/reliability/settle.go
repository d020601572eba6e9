package reliability

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// For a reader that evicts, each sample is settled before the next begins, where
// that brings more of them.
type settling struct {
	// The writer's period, and how long the last sample took to leave: in all, and for each piece.
	period, took, pace time.Duration
	begunAt            time.Duration
	early              earlyQuestion
	looking            bool          // this sample is settled only to see whether the path loses packets
	lookAt             time.Duration // when the next may be
	waited             bool          // the next sample has waited for this one
}

// An earlyQuestion is a heartbeat for a sample that had yet to end.
type earlyQuestion struct {
	seq, piece int64          // the sample, and its next piece then; 0 if not asked
	tail       fragment.Range // what the reader will not have seen when it answers
	repeats    int            // how often that has yet to be sent again
	at         time.Duration
	answered   bool
}

// Begin notes that a sample begins to leave.
func (m *Machine) Begin(now time.Duration, s *roster.Stream) {
	st := m.stream(s)
	st.begunAt = now
	st.testDepth(now)
}

// MayBegin reports whether the stream's next sample may begin to leave.
func (m *Machine) MayBegin(now time.Duration, s *roster.Stream) bool {
	st := m.stream(s)
	waits := st.settles() && now < m.settledAt(st)
	st.waited = st.waited || waits
	return !waits
}

func (st *stream) settles() bool { return st.depth == evicting || st.seeksPartial() }

// settledAt returns until when the next sample waits, unless an answer comes.
func (m *Machine) settledAt(st *stream) time.Duration {
	f := st.flight(st.highest)
	// With time enough for the acknowledgement of a repair, nothing is left to chance.
	hurried := st.period < st.took+st.Path().AnswerTime()*3/2
	if f == nil || f.assured && hurried || f.pieces == 1 || f.round >= maxRetainedRounds || !st.looking && !st.worthSettling(f.pieces) {
		return 0
	}
	if st.depth != evicting {
		return f.sentAt + min(m.timeout(st), retainTime(st)) // a reader that has died must not hold up the rest
	}
	return f.sentAt + retainTime(st)
}

// worthSettling reports whether waiting for each sample of so many pieces brings more whole ones.
func (st *stream) worthSettling(pieces int64) bool {
	answer := st.Path().AnswerTime()
	waiting, flowing := max(st.period, answer, st.took+answer/2), max(st.period, st.took)
	return float64(waiting)*policy.WholeChance(st.Path().Noise(), pieces, 1) < float64(flowing)
}

// askEarly asks about a sample that is leaving. The answer cannot speak for its tail,
// which is repeated instead. The question is timed so that those repeats fill the wait.
func (m *Machine) askEarly(now time.Duration, st *stream, front Front) {
	if st.depth != evicting || !front.Begun || st.early.seq == front.Lowest || !st.spareCount() || len(st.Readers()) != 1 {
		return
	}
	progress, todo := m.backlog.Find(st.Stream, front.Lowest)
	c, ok := m.backlog.Cached(st.Writer(), front.Lowest)
	if !ok || !c.Whole || progress != Leaving || todo.Len() != 1 || !st.worthSettling(c.Cut.All().To-1) {
		return
	}
	rd, rest := st.Readers()[0], todo.At(0)
	if rest.From <= path.LongRun { // the answer would tell nothing of the loss
		return
	}
	each := max((now-st.begunAt)/time.Duration(rest.From-1), st.pace, 1) // a sample begins with a burst
	// The reader looks a little after the question has come, and so sees more.
	tail := fragment.Range{From: min(rest.From+int64(rd.Dialect().AnswerDelay*3/4/each), rest.To), To: rest.To}
	n, enough := copies(st.Path().Noise(), tail.To-tail.From, policy.MostPasses)
	if time.Duration(int64(n)*(tail.To-tail.From))*each > st.Path().AnswerTime()-rd.Dialect().AnswerDelay && tail.From < tail.To || !enough {
		return
	}
	st.early = earlyQuestion{seq: front.Lowest, piece: rest.From, tail: tail, repeats: n - 1, at: now}
	h := m.beginQuestion(now, st, front.Lowest)
	h.Reader, h.Last, h.Count = rd.GUID().Entity, front.Lowest, st.takeCount()
	m.sendHeartbeat(now, st, rd.GUID().Prefix, h, true) // losing it would cost a round trip
}

// repeatTail is told that a sample has left, and repeats what its early question does not cover.
func (m *Machine) repeatTail(now time.Duration, st *stream, f *flight) {
	q := &st.early
	if q.seq != f.seq || q.repeats == 0 {
		return
	}
	st.Path().Unobserved(q.tail.To - q.tail.From)
	f.round = max(f.round, 1)
	f.requested.Add(q.tail.From, q.tail.To)
	m.backlog.Repair(now, st.Stream, Repair{Seq: f.seq, To: f.to, Pieces: q.tail, Copies: q.repeats})
	q.repeats = 0
}

// heard returns the piece up to which a NACK_FRAG names only lost ones, and whether it
// answers the early question. Until that answer it also names all that was still to come.
func (st *stream) heard(now time.Duration, n *rtps.NackFrag, end int64) (upTo int64, answers bool) {
	q := &st.early
	if q.seq != n.Seq || q.answered || now-q.at > 2*st.Path().AnswerTime() {
		return end, false
	}
	reach := min(end, n.Missing.Base+rtps.MaxSetBits)
	upTo = runBefore(&n.Missing, reach)
	if upTo < q.piece || reach < q.tail.From {
		return upTo, false // it answers an earlier heartbeat, or its bitmap is too short
	}
	if st.Path().Answered(now - q.at); q.repeats > 0 {
		*q = earlyQuestion{} // the sample is still leaving, so it was asked too soon
		return upTo, false
	}
	q.answered = true
	return upTo, true
}
