package reliability

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/roster"
)

// A tally counts the samples that left on a stream and that its readers have
// acknowledged. It is for the status alone: nothing that is sent depends on it.
//
// An ACKNACK does not tell a sample that arrived from one that its reader was told
// to do without. So only samples that left are counted, and of those that their
// writer has given up, none that a reader still asked for, and none from a time in
// which heartbeats or probes went unanswered.
type tally struct {
	unacked  fragment.Ranges
	doubtful fragment.Ranges // asked for or sent into an outage, and not sent since
	// Of the heartbeats that have called for an answer since the last one came: when
	// the first left, and the last but one, and the last. 0 for none.
	firstCall, earlierCall, lastCall time.Duration
	// The highest sample that the first of those named, and that any call has.
	firstNamed, named int64
}

// A writerTally lets a topic count a sample once, however many streams carry it.
type writerTally struct {
	unacked fragment.Ranges
	highest int64
}

// add puts a run in a set. One that is full forgets its older half.
func add(set *fragment.Ranges, from, to int64) {
	if !set.Add(from, to) {
		set.Remove(0, set.At(fragment.MaxRanges/2).From)
		set.Add(from, to)
	}
}

// count returns how many of the numbers from from to to-1 a set has.
func count(set *fragment.Ranges, from, to int64) (n int64) {
	for i := 0; i < set.Len() && set.At(i).From < to; i++ {
		n += max(0, min(set.At(i).To, to)-max(set.At(i).From, from))
	}
	return n
}

// take is count, and removes them.
func take(set *fragment.Ranges, from, to int64) int64 {
	n := count(set, from, to)
	set.Remove(from, to)
	return n
}

// tallySent notes that a sample has left, for the first time on this stream or again.
func (st *stream) tallySent(now time.Duration, seq int64, first bool) {
	if st.BestEffort() {
		return
	}
	if st.Path().Silence(now) > 0 {
		add(&st.tally.doubtful, seq, seq+1)
	} else {
		st.tally.doubtful.Remove(seq, seq+1)
	}
	if !first {
		return
	}
	add(&st.tally.unacked, seq, seq+1)
	if w := &st.writer.tally; seq > w.highest {
		w.highest = seq
		add(&w.unacked, seq, seq+1)
	}
}

// called notes a heartbeat that readers have to answer.
func (t *tally) called(now time.Duration, last int64) {
	if t.firstCall == 0 {
		t.firstCall, t.firstNamed = now, last
	}
	t.earlierCall, t.lastCall, t.named = t.lastCall, now, max(t.named, last)
}

// tallyRequest notes a reader's request for a sample, or for part of it, unless
// that may have crossed a repair.
func (st *stream) tallyRequest(now time.Duration, seq int64) {
	crossed := false
	if f := st.flight(seq); f != nil {
		crossed = f.round+f.unasked > 0 && now-f.sentAt < st.Path().AnswerTime()*3/2
	}
	if !crossed && st.tally.unacked.Has(seq) {
		add(&st.tally.doubtful, seq, seq+1)
	}
}

// tallyAnswer takes an ACKNACK, after which the stream's readers need nothing below acked.
func (st *stream) tallyAnswer(acked int64) {
	t, givenUp := &st.tally, st.writer.first
	// The last call may be the one that is answered.
	if t.earlierCall-t.firstCall >= retainTime(st) {
		t.unacked.Remove(t.firstNamed, givenUp)
	}
	t.firstCall, t.earlierCall, t.lastCall = 0, 0, 0
	for i := range t.doubtful.Len() {
		t.unacked.Remove(t.doubtful.At(i).From, min(t.doubtful.At(i).To, givenUp, acked))
	}
	t.doubtful.Remove(0, acked)

	var news int64
	for i := 0; i < t.unacked.Len() && t.unacked.At(i).From < acked; i++ {
		news += take(&st.writer.tally.unacked, t.unacked.At(i).From, min(t.unacked.At(i).To, acked))
	}
	st.Counter().Acknowledged(take(&t.unacked, 0, acked), news)
}

// Silence returns for how long a stream's readers have owed an acknowledgement and
// left repeated heartbeats unanswered.
func (m *Machine) Silence(now time.Duration, s *roster.Stream) time.Duration {
	st := m.streams.Find(s.Handle)
	if st == nil || st.tally.earlierCall == 0 || st.tally.unacked.Len() == 0 || len(s.Readers()) == 0 {
		return 0
	}
	return now - st.tally.firstCall
}

// Unasked returns how many samples have left on a stream that no heartbeat has asked
// its readers about. A Cyclone DDS writer of small samples may not ask while it writes.
func (m *Machine) Unasked(s *roster.Stream) int {
	st := m.streams.Find(s.Handle)
	if st == nil || s.BestEffort() || len(s.Readers()) == 0 {
		return 0
	}
	return int(count(&st.tally.unacked, st.tally.named+1, None))
}
