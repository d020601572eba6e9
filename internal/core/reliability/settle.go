package reliability

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// For a reader that evicts, each sample is settled before the next begins, where
// that brings more of them.
type settling struct {
	// The writer's period, and how long the last sample took to leave.
	period, took time.Duration
	begunAt      time.Duration
	// The next piece of the sample that is leaving, at each question about it; 0 if not asked.
	firstQuestion, lastQuestion int64
}

// Begin notes that a sample begins to leave.
func (m *Machine) Begin(now time.Duration, s *roster.Stream) {
	st := m.stream(s)
	st.begunAt, st.firstQuestion, st.lastQuestion = now, 0, 0
	st.testDepth(now)
}

// MayBegin reports whether the stream's next sample may begin to leave.
func (m *Machine) MayBegin(now time.Duration, s *roster.Stream) bool {
	st := m.stream(s)
	return st.depth != evicting || now >= m.settledAt(st)
}

// settledAt returns until when the next sample waits, unless an answer comes.
func (m *Machine) settledAt(st *stream) time.Duration {
	f := st.flight(st.highest)
	if f == nil || f.assured || f.pieces == 1 || f.round >= maxRetainedRounds || !st.worthSettling(f.pieces) {
		return 0
	}
	return f.sentAt + retainTime(st)
}

// worthSettling reports whether waiting for each sample of so many pieces brings more whole ones.
func (st *stream) worthSettling(pieces int64) bool {
	waiting, flowing := max(st.period, st.took+st.Path().AnswerTime()), max(st.period, st.took)
	return float64(waiting)*policy.WholeChance(st.Path().Noise(), pieces, 1) < float64(flowing)
}

// askEarly shortens the wait for a sample that is leaving. The answer to a first
// question comes as it ends, so that those repairs leave while the link would idle.
// A second question reaches the reader just so early that it looks at the whole sample.
func (m *Machine) askEarly(now time.Duration, st *stream, front Front) {
	if st.depth != evicting || !front.Begun || st.lastQuestion != 0 || !st.spareCount() || len(st.Readers()) != 1 {
		return
	}
	progress, todo := m.backlog.Find(st.Stream, front.Lowest)
	c, ok := m.backlog.Cached(st.Writer(), front.Lowest)
	if !ok || progress != Leaving || todo.Len() != 1 || todo.At(0).From == 1 || !st.worthSettling(c.Cut.All().To-1) {
		return
	}
	rd, rest := st.Readers()[0], todo.At(0)
	left := (now - st.begunAt) * time.Duration(rest.To-rest.From) / time.Duration(rest.From-1)
	switch {
	case rest.From <= path.LongRun: // too few have left to tell the pace
		return
	case left <= rd.Dialect().AnswerDelay*3/4:
		st.lastQuestion = rest.From
	case st.firstQuestion == 0 && left <= st.Path().AnswerTime() && left > 2*rd.Dialect().AnswerDelay:
		st.firstQuestion = rest.From
	default:
		return
	}
	h := m.beginQuestion(now, st, front.Lowest)
	h.Reader, h.Last, h.Count = rd.GUID().Entity, front.Lowest, st.takeCount()
	m.wire.Heartbeat(now, st.Stream, rd.GUID().Prefix, h)
}

// heard returns the piece up to which a NACK_FRAG for the latest sample names only
// lost ones. The answer to the first question also names all that was still to come.
func (st *stream) heard(missing *rtps.Set, end int64) int64 {
	from := min(end, missing.Base+int64(missing.Len))
	if st.firstQuestion <= 0 || from < end && missing.Len < rtps.MaxSetBits {
		return end
	}
	from = runBefore(missing, from)
	if st.lastQuestion != 0 && from >= st.lastQuestion {
		return end
	}
	from, st.firstQuestion = max(from, st.firstQuestion), -1 // it is answered once
	return min(from, end)
}
