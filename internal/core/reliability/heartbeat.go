package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// A heartbeat waits behind the data that it speaks of, or its readers would ask
// for what is still queued. Meanwhile they hear of progress at most as often as
// Fast DDS answers, and of none as often as Cyclone DDS would tell them.
const (
	progressEvery = 5 * time.Millisecond
	stallEvery    = 100 * time.Millisecond
	// On a lossy path so many counts are not spent in mid-sample: they are for its repairs.
	savedCounts = 4
	maxHeld     = 64 // heartbeats for different readers, on one stream
)

// An unanswered heartbeat is repeated after twice the usual time for an answer
// and some slack, and then at doubling intervals.
const (
	lossySlack = 4 * time.Millisecond
	cleanSlack = 50 * time.Millisecond // here the reader is more likely just slow
	maxRetries = 4
)

type phase uint8

const (
	noHeartbeat phase = iota // the writer has sent none this way
	firstHeld                // its first has yet to be passed on
	running
)

type heartbeats struct {
	phase     phase
	held      []heldHeartbeat // oldest first
	usedCount int32
	beatAt    time.Duration
	// resumedAt is when heartbeats last resumed after a pause that no answer could outlast.
	resumedAt time.Duration

	progressed bool          // a sample has left since the last heartbeat
	solicit    bool          // a sample in pieces, or a repair, has: ask what is missing
	awaiting   int64         // the highest such
	retryAt    time.Duration // when to ask again; 0 if not
	retries    int

	// A heartbeat whose answer is being timed: the first to speak of timedSeq.
	timedSeq int64
	timedAt  time.Duration // 0 if none
}

// A heldHeartbeat is the writer's latest for one reader, or for all.
type heldHeartbeat struct {
	dest rtps.Prefix
	rtps.Heartbeat
}

// Heartbeat takes one of the writer's.
func (m *Machine) Heartbeat(now time.Duration, s *roster.Stream, dest rtps.Prefix, h *rtps.Heartbeat) {
	st := m.stream(s)
	if m.noteHeartbeat(now, st.writer, h); st.phase == noHeartbeat {
		st.phase, st.usedCount = firstHeld, h.Count-1
		m.Recount(now, s.Writer())
	}
	m.agenda.Touch(s)
	front := m.backlog.Front(s)
	if h.Liveliness {
		// It cannot wait, nor lose its flags to a later one.
		m.sayHeartbeat(now, st, front.Lowest, dest, *h, st.takeCount(), false)
		m.wire.Flush(now)
		return
	}
	next := heldHeartbeat{dest, *h}
	if i := slices.IndexFunc(st.held, func(o heldHeartbeat) bool { return o.dest == dest && o.Reader == h.Reader }); i >= 0 {
		next.Final = next.Final && st.held[i].Final
		st.held = slices.Delete(st.held, i, i+1)
	} else if len(st.held) >= maxHeld {
		st.held = slices.Delete(st.held, 0, 1)
	}
	st.held = append(st.held, next)
	if st.mergeHeld(); h.Last < front.Lowest {
		m.Announce(now, s) // it must not fall behind the data that comes after it, either
	}
}

// mergeHeld makes one of a heartbeat for all and one for the stream's only reader, as a
// writer sends in answer to a NACK. The count that this saves asks about the repair.
func (st *stream) mergeHeld() {
	if len(st.held) != 2 || st.phase != running || len(st.Readers()) != 1 || st.Multicast() || !st.Readers()[0].Answers() {
		return
	}
	older, newer, reader := st.held[0], st.held[1], st.Readers()[0].GUID()
	for _, h := range st.held {
		if h.Reader != 0 && (rtps.GUID{Prefix: h.dest, Entity: h.Reader}) != reader {
			return
		}
	}
	if older.Reader == 0 { // it may also be for a reader that discovery has yet to name
		newer.dest, newer.Reader = older.dest, 0
	}
	newer.Final = newer.Final && older.Final
	st.held = append(st.held[:0], newer)
}

// Solicit makes the stream's next heartbeat ask for an answer.
func (m *Machine) Solicit(s *roster.Stream) {
	if st := m.stream(s); st.phase != noHeartbeat {
		st.solicit = true
	}
}

// AskAt makes readers be asked for a sample that was dropped, at the given time.
func (m *Machine) AskAt(s *roster.Stream, seq int64, at time.Duration) {
	st := m.stream(s)
	st.retryAt, st.awaiting = at, max(st.awaiting, seq)
}

// Awaiting reports whether an answer to a heartbeat may bring a NACK.
func (m *Machine) Awaiting(s *roster.Stream) bool { return m.Acked(s) <= m.stream(s).awaiting }

// Announce sends the heartbeats and GAPs that are due on a stream.
func (m *Machine) Announce(now time.Duration, s *roster.Stream) {
	st := m.streams.Find(s.Handle)
	if st == nil || s.Writer().AwaitsName() {
		return
	}
	if st.retryAt != 0 && now >= st.retryAt {
		st.retryAt, st.solicit = 0, st.solicit || m.Awaiting(s)
	}
	if st.overdueAt != 0 && now >= st.overdueAt {
		m.repeatOverdue(now, st)
	}
	if len(st.held)+len(st.heldGaps) == 0 && !st.gapsDue && !st.solicit && st.written <= max(st.highest, st.askedAbout) {
		return
	}
	if front := m.backlog.Front(s); !front.Blocked {
		m.sayGaps(now, st, front.Lowest, false)
		m.askWriter(now, st, front)
		m.askEarly(now, st, front)
		m.sayHeartbeats(now, st, front)
		m.wire.Flush(now)
	}
}

func (m *Machine) sayHeartbeats(now time.Duration, st *stream, front Front) {
	solicit := st.solicit && !front.Repairing
	twice := !front.Repairing && st.Path().Lossy() && m.Awaiting(st.Stream)
	interim := now-st.beatAt >= stallEvery || st.progressed && !front.Repairing && now-st.beatAt >= progressEvery
	interim = solicit || interim && (st.unusedCounts() > len(st.held)+savedCounts || !front.Begun || !st.Path().Lossy())
	asked := false
	for i := 0; i < len(st.held); {
		h := st.held[i]
		if h.Last < front.Lowest && !front.Repairing {
			st.held = slices.Delete(st.held, i, i+1)
		} else if i++; st.phase != firstHeld && (!interim || !st.spareCount()) {
			continue
		}
		h.Final = h.Final && !solicit
		asked = m.sayHeartbeat(now, st, front.Lowest, h.dest, h.Heartbeat, st.takeCount(), twice) >= st.awaiting || asked
	}
	if !solicit {
		return
	}
	switch {
	case asked:
	case st.spareCount() || m.draining && st.phase != noHeartbeat && len(st.held) == 0:
		m.ask(now, st, front.Lowest, twice)
	case len(st.held) > 0:
		return // the writer's answer to the same NACK may yet bring a count
	}
	st.solicit = false
	m.expectAnswer(now, st)
}

// own returns a heartbeat of our own, without a count.
func (st *stream) own() rtps.Heartbeat {
	first := st.writer.first
	return rtps.Heartbeat{Writer: st.Writer().GUID().Entity, First: max(first, 1), Last: max(st.highest, st.awaiting, first-1)}
}

// beginQuestion sends the GAPs that must precede a heartbeat of our own, and returns
// that heartbeat, for the caller to extend to samples that have yet to leave.
func (m *Machine) beginQuestion(now time.Duration, st *stream, lowest int64) rtps.Heartbeat {
	m.sayGaps(now, st, lowest, true)
	h := st.own()
	m.clamp(now, st, &h, lowest)
	return h
}

// ask sends a heartbeat of our own to each reader that may miss something. It
// names the reader, which makes some repeat a NACK without their usual delay.
func (m *Machine) ask(now time.Duration, st *stream, lowest int64, twice bool) {
	h, count := st.own(), st.takeCount()
	if m.Acked(st.Stream) == None {
		m.sayHeartbeat(now, st, lowest, st.Peer(), h, count, twice)
	}
	for _, rd := range st.Readers() {
		if h.Reader = rd.GUID().Entity; rd.Answers() && m.readers.Of(rd.Handle).acked <= h.Last {
			m.sayHeartbeat(now, st, lowest, rd.GUID().Prefix, h, count, twice)
		}
	}
}

// expectAnswer arranges to ask again, in case the question is lost.
func (m *Machine) expectAnswer(now time.Duration, st *stream) {
	if m.draining || st.retries < maxRetries {
		st.retryAt = now + m.timeout(st)<<min(st.retries, maxRetries)
		st.retries++
	}
}

// sayHeartbeat sends a heartbeat, in two packets if twice is set, and returns its last sample.
func (m *Machine) sayHeartbeat(now time.Duration, st *stream, lowest int64, dest rtps.Prefix, h rtps.Heartbeat, count int32, twice bool) int64 {
	m.sayGaps(now, st, lowest, true)
	m.clamp(now, st, &h, lowest)
	if h.Count = count; twice && h.Reader == 0 && len(st.Readers()) == 1 && st.Readers()[0].Answers() && !st.Envelope().Route.Dst.Addr().IsMulticast() {
		to := st.Readers()[0].GUID() // as in ask
		dest, h.Reader = to.Prefix, to.Entity
	}
	if m.sendHeartbeat(now, st, dest, h, twice); now-st.beatAt > path.LongestAnswer {
		st.resumedAt, st.timedAt = now, 0
	}
	if st.phase, st.beatAt, st.progressed = running, now, false; !h.Final {
		st.tally.called(now, h.Last)
	}
	if !h.Final && h.Last > st.timedSeq && (st.timedAt == 0 || now-st.timedAt > path.LongestAnswer) {
		st.timedSeq, st.timedAt = h.Last, now
	}
	return h.Last
}

// awaited returns how long an answer about a flight has taken. The wait for a writer's
// slow heartbeat is no part of that, or every timer would grow as slow.
func (st *stream) awaited(now time.Duration, f *flight) time.Duration {
	return now - max(f.sentAt, st.resumedAt)
}

// sendHeartbeat sends a heartbeat as it is, in two packets if twice is set.
func (m *Machine) sendHeartbeat(now time.Duration, st *stream, dest rtps.Prefix, h rtps.Heartbeat, twice bool) {
	if m.wire.Heartbeat(now, st.Stream, dest, h); twice {
		m.wire.Flush(now)
		m.wire.Heartbeat(now, st.Stream, dest, h)
	}
}

// clamp narrows a heartbeat to what has left, and widens it to what can still be repaired.
func (m *Machine) clamp(now time.Duration, st *stream, h *rtps.Heartbeat, lowest int64) {
	h.First, h.Last = min(h.First, lowest), min(h.Last, lowest-1)
	h.First = min(h.First, m.nextRetained(now, st, 0, h.First))
	m.passUngapped(st, h, lowest)
}
