package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
)

// A reader says what it lacks only after a heartbeat, which takes one of the
// writer's counts, and the next may be seconds away. So on a path that loses
// packets, a sample whose acknowledgement is overdue is sent again unasked.
const (
	// A sample of one packet costs less than the question. It is repeated after
	// repeatSingle however long the round trip is, which is within a period at 50 Hz.
	repeatSingle = 15 * time.Millisecond
	// Up to sparseFlights of those take the stream's own share of the link. All
	// else takes spare room.
	sparseFlights = 16
	// A sample of more pieces than this is repeated only as far as a reader has
	// asked for it. It comes with heartbeats enough.
	largestUnasked = 32
	// It is repeated until its chance of being lost is below stallChance or, while
	// a reader is known to wait, mostUnasked times.
	stallChance = 0.001
	mostUnasked = 5
)

// timeout returns when the answer to a heartbeat is overdue.
func (m *Machine) timeout(st *stream) time.Duration {
	slack := cleanSlack
	if m.draining || st.Path().Lossy() {
		slack = lossySlack
	}
	return 2*st.Path().AnswerTime() + slack
}

// watch arranges to look at the stream's flights at the given time, or earlier.
func (m *Machine) watch(st *stream, at time.Duration) {
	if !st.BestEffort() && (st.overdueAt == 0 || at < st.overdueAt) {
		st.overdueAt = at
		m.agenda.Touch(st.Stream)
	}
}

func (m *Machine) overdueAt(st *stream, f *flight) time.Duration {
	if f.pieces == 1 {
		return f.sentAt + repeatSingle<<f.unasked
	}
	return f.sentAt + m.timeout(st)<<f.unasked
}

// repeatOverdue repairs the samples whose time has come.
func (m *Machine) repeatOverdue(now time.Duration, st *stream) {
	st.overdueAt = 0
	loss := st.Path().Noise()
	if _, controlled := st.Controller(); controlled || loss == 0 && !st.nacked {
		return
	}
	// While heartbeats can be had, the readers' word is better than a guess.
	asking := st.spareCount() && st.retries < maxRetries || now-st.beatAt < m.timeout(st)/2
	for i := range st.flights.Len() {
		f := st.flights.At(i)
		likely := 1 - policy.WholeChance(loss, f.pieces, 1+f.unasked)
		if f.unasked >= mostUnasked || f.overflowed || likely < stallChance && (!st.nacked || f.pieces == 1 && f.round == 0) ||
			f.pieces > largestUnasked && f.requested.Len() == 0 {
			continue
		}
		progress, _ := m.backlog.Find(st.Stream, f.seq)
		switch at := m.overdueAt(st, f); {
		case progress != Absent:
		case at > now:
			m.watch(st, at)
		case asking && f.pieces > 1:
			m.watch(st, now+m.timeout(st)/2)
		default:
			m.repeat(now, st, f)
		}
	}
}

// repeatAnew is told that a reader has named one partial sample, and may have more. If
// it has not been asked for seconds, the repeats so far may have gone into an outage.
func (m *Machine) repeatAnew(now time.Duration, st *stream) {
	const again = 2
	if st.flights.Len() < 2 || now-st.flights.Back().sentAt < path.LongestAnswer || now-st.repeatedAt < path.LongestAnswer {
		return
	}
	for i := range st.flights.Len() {
		f := st.flights.At(i)
		f.unasked = min(f.unasked, mostUnasked-again)
	}
	st.nacked, st.repeatedAt = true, now
	m.watch(st, now)
}

func (m *Machine) repeat(now time.Duration, st *stream, f *flight) {
	if c, _ := m.backlog.Cached(st.Writer(), f.seq); !c.Whole {
		f.unasked = mostUnasked
		return
	}
	r := Repair{Seq: f.seq, To: f.to, Pieces: fragment.Range{From: 1, To: f.pieces + 1}, Copies: 1, Spare: f.pieces > 1 || st.flights.Len() > sparseFlights}
	for i := range max(f.requested.Len(), 1) {
		if f.requested.Len() > 0 {
			r.Pieces = f.requested.At(i)
		}
		m.backlog.Repair(now, st.Stream, r)
	}
	f.unasked++
	m.watch(st, max(m.overdueAt(st, f), now+repeatSingle))
}

// forestall repeats a sample at once, in spare room, where a reader asks for one
// partial sample in each round trip and several are written in one. It would
// otherwise fall ever further behind.
func (m *Machine) forestall(now time.Duration, st *stream, f *flight) {
	slow := func(rd *roster.Reader) bool { return rd.Reliable() && !rd.Dialect().AsksForEveryPartial }
	if _, controlled := st.Controller(); f.pieces > 1 && !controlled && st.Path().AnswerTime() > 2*st.period && st.Path().Noise() > 0 &&
		slices.ContainsFunc(st.Readers(), slow) && !m.backlog.Front(st.Stream).Spare {
		if c, _ := m.backlog.Cached(st.Writer(), f.seq); c.Whole {
			m.backlog.Repair(now, st.Stream, Repair{Seq: f.seq, To: f.to, Pieces: c.Cut.All(), Copies: 1, Spare: true})
		}
	}
}
