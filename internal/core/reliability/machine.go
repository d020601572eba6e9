package reliability

import (
	"math"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/agenda"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// None is above every sequence number.
const None int64 = math.MaxInt64

// Backlog is what has yet to be sent, and the samples that are kept.
type Backlog interface {
	Front(*roster.Stream) Front
	// Find returns how far a sample has come on a stream, and the pieces that are
	// still to be sent, which may be nil.
	Find(s *roster.Stream, seq int64) (Progress, *fragment.Ranges)
	// Cached describes a sample that has left in fragments, if that is remembered.
	Cached(w *roster.Writer, seq int64) (Cached, bool)
	Repair(now time.Duration, s *roster.Stream, r Repair)
	// Abandon marks the queued samples from from to to-1 as given up by their
	// writer. It returns how many were not marked before, and the last of those.
	Abandon(now time.Duration, s *roster.Stream, from, to int64) (n int, last int64)
	// Settle says that these samples have been acknowledged, or given up.
	Settle(now time.Duration, w *roster.Writer, from, to int64)
	// Leak says that a reader holds part of a sample that may not have come through here.
	Leak(now time.Duration, w *roster.Writer, seq int64)
}

// Front describes the head of a stream's queue.
type Front struct {
	// Lowest is the first sample that its readers have yet to be sent, or None.
	Lowest int64
	// Begun says that a sample is half sent; Blocked, that a datagram is, which nothing may overtake.
	Begun, Blocked bool
	Repairing      bool
	Spare          bool // something waits for spare room
	// Undecided says that only the writer knows which queued samples are stale.
	Undecided bool
}

// Progress is how far a sample has come on a stream.
type Progress uint8

// The stages.
const (
	Absent Progress = iota
	Waiting
	Leaving
	Repairing
)

// Cached describes a sample that has left in fragments.
type Cached struct {
	Cut   fragment.Cut
	Whole bool // all its bytes are held
	Recut bool // the writer counts its fragments differently
}

// A Repair asks for pieces of a sample to be sent again.
type Repair struct {
	Seq    int64
	To     rtps.GUID // a zero part is anyone
	Pieces fragment.Range
	Copies int // of each packet
	// Spare says that it may use only room that all other traffic leaves.
	Spare bool
}

// Wire takes what is to be said to a stream's readers. Submessages may share a
// message until Flush. A zero dest is anyone.
type Wire interface {
	Heartbeat(now time.Duration, s *roster.Stream, dest rtps.Prefix, h rtps.Heartbeat)
	Gap(now time.Duration, s *roster.Stream, dest rtps.Prefix, g rtps.Gap)
	// Fragment sends a reader a fragment that completes no sample: of one that it
	// is done with, or else the first of one that is queued.
	Fragment(now time.Duration, s *roster.Stream, reader rtps.GUID, seq int64, done bool)
	Flush(now time.Duration)
}

// A Machine is the state of one port's writers, readers and streams.
type Machine struct {
	backlog Backlog
	wire    Wire
	agenda  *agenda.Agenda
	// answerWindow is how long after a NACK what the writer sends is its answer to that.
	answerWindow time.Duration
	draining     bool

	writers           list.Table[roster.Writer, Writer]
	readers           list.Table[roster.Reader, reader]
	streams           list.Table[roster.Stream, stream]
	flights           list.Free[flight]
	scratch, unspoilt fragment.Ranges
}

// A stream is what has been said and sent on one, and what is due.
type stream struct {
	*roster.Stream
	writer    *Writer
	written   int64 // the highest sample that has come
	highest   int64 // and that has left
	resent    int64 // the last that the writer has sent again
	sentAt    time.Duration
	flights   list.Deque[flight] // by sequence number
	overdueAt time.Duration      // when to look at them again; 0 if not
	nacked    bool               // the last answer named something missing
	// repeatedAt is when its flights were last given further repeats.
	repeatedAt time.Duration

	heartbeats
	gaps
	question
	depthTest
	settling
	liveliness
	tally tally
}

// New returns a machine for a port that does or does not see readers' answers.
// Call Connect before using it.
func New(a *agenda.Agenda, seesAnswers bool) *Machine {
	m := &Machine{agenda: a}
	if seesAnswers {
		m.answerWindow = 250 * time.Millisecond // Cyclone DDS's and Fast DDS's delays, on a busy host
	}
	return m
}

// Connect says where the machine's actions go.
func (m *Machine) Connect(b Backlog, w Wire) { m.backlog, m.wire = b, w }

func (m *Machine) stream(s *roster.Stream) *stream {
	if st := m.streams.Find(s.Handle); st != nil {
		return st
	}
	return m.streams.Put(s.Handle, &stream{Stream: s, writer: m.Writer(s.Writer())})
}

// CloseStream forgets a stream.
func (m *Machine) CloseStream(s *roster.Stream) { m.streams.Put(s.Handle, nil) }

// CloseWriter forgets a writer.
func (m *Machine) CloseWriter(w *roster.Writer) { m.writers.Put(w.Handle, nil) }

// Written notes the first sight of the highest sample yet on a stream.
func (m *Machine) Written(now time.Duration, s *roster.Stream, seq int64) {
	st := m.stream(s)
	if st.wroteAt != 0 {
		st.period += (min(now-st.wroteAt, time.Second) - st.period) / 8
	}
	if st.written, st.wroteAt = seq, now; s.Writer().Promise().Lease > 0 {
		m.agenda.Touch(s)
	}
}

// Highest returns the highest sample that has left on a stream.
func (m *Machine) Highest(s *roster.Stream) int64 { return m.stream(s).highest }

// Acked returns the sample below which the stream's readers need nothing, or
// None if none of them answers.
func (m *Machine) Acked(s *roster.Stream) int64 { return m.lowestAck(s.Readers()) }

func (m *Machine) lowestAck(readers []*roster.Reader) int64 {
	acked := None
	for _, rd := range readers {
		if rd.Answers() {
			acked = min(acked, m.readers.Of(rd.Handle).acked)
		}
	}
	return acked
}

// silent reports whether the stream reaches a reliable reader that has never answered.
func (st *stream) silent() bool {
	return slices.ContainsFunc(st.Readers(), func(rd *roster.Reader) bool { return rd.Reliable() && !rd.Answers() })
}

// Deadline returns when Announce has something to do on a stream, though nothing happens.
func (m *Machine) Deadline(now time.Duration, s *roster.Stream) time.Duration {
	st := m.streams.Find(s.Handle)
	if st == nil || s.Writer().AwaitsName() {
		return packet.Never
	}
	at := st.assertAt()
	var settled time.Duration
	if st.settles() {
		settled = m.settledAt(st)
	}
	for _, t := range [...]time.Duration{st.retryAt, st.askAgainAt, st.overdueAt, settled} {
		if t > now {
			at = min(at, t)
		}
	}
	return at
}

// Drain makes the machine ask readers until they answer, before a clean stop.
func (m *Machine) Drain() { m.draining = true }
