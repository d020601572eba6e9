package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// A Writer is what a writer's heartbeats, and its readers' answers, have shown.
type Writer struct {
	roster  *roster.Writer
	machine *Machine
	counts  counts
	first   int64 // the lowest sample that it has
	// Samples up to unshaped were written before diverting last began, or may have been.
	unshaped int64
	acked    int64 // all its readers have the samples below

	asked   list.Seqs // the samples of recent NACKs
	askedAt time.Duration
	tally   writerTally
}

// A reader is what one reader has, lacks and will never get.
type reader struct {
	acked   int64    // it has every sample below
	missing rtps.Set // the samples of which it last had nothing
	unbegun int64    // one that it can take in fragments of any size
	skipped list.Seqs
	// flowing says that it has acknowledged a sample. What it lacked before was
	// written before it had matched, and says nothing of the path.
	flowing bool
}

func (r *reader) lacksAll(seq int64) bool { return r.missing.Has(seq) || r.unbegun == seq }

// Writer returns the state of a writer.
func (m *Machine) Writer(w *roster.Writer) *Writer {
	if wr := m.writers.Find(w.Handle); wr != nil {
		return wr
	}
	return m.writers.Put(w.Handle, &Writer{roster: w, machine: m})
}

// MayAsk reports whether the writer may be reliable.
func (w *Writer) MayAsk() bool { return w.roster.MayRepair() }

// Heartbeat returns the writer's lowest sample, and the highest that may have
// gone by unshaped, if it has sent a heartbeat.
func (w *Writer) Heartbeat() (first, unshaped int64, ok bool) {
	return w.first, w.unshaped, w.counts.state != noCounts
}

// Answered reports whether any reader has ever answered.
func (w *Writer) Answered() bool {
	return slices.ContainsFunc(w.roster.Readers(), (*roster.Reader).Answers)
}

// Acked returns the sample below which all readers have everything.
func (w *Writer) Acked() int64 { return w.acked }

// Missed reports whether a reader has lately asked for all of a sample.
func (w *Writer) Missed(seq int64) bool {
	return w.anyReader(func(r *reader) bool { return r.lacksAll(seq) })
}

// AllOrNone reports whether each reader is known to have all of a sample, or none of it.
func (w *Writer) AllOrNone(seq int64) bool {
	return !w.unheard() && !w.anyReader(func(r *reader) bool { return r.acked <= seq && !r.lacksAll(seq) })
}

func (w *Writer) anyReader(f func(*reader) bool) bool {
	for _, rd := range w.roster.Readers() {
		if rd.Answers() && f(w.machine.readers.Of(rd.Handle)) {
			return true
		}
	}
	return false
}

// unheard reports whether the writer is asking a reliable reader for an answer,
// and none has ever passed here.
func (w *Writer) unheard() bool {
	for _, s := range w.roster.Streams() {
		if st := w.machine.stream(s); st.phase != noHeartbeat && st.silent() {
			return true
		}
	}
	return false
}

// Unsettled returns the sample from which a reader may still ask for repairs, or
// None. With inherited set, the writer was reliable under an earlier process.
func (w *Writer) Unsettled(inherited bool) int64 {
	reliable := func(s *roster.Stream) bool { return !s.BestEffort() }
	switch {
	case w.Answered() && !w.unheard():
		return max(w.first, w.machine.lowestAck(w.roster.Readers()))
	case inherited, w.counts.state != noCounts && slices.ContainsFunc(w.roster.Streams(), reliable):
		return w.first
	}
	return None
}

// Recount follows a change in a writer's readers, or in what they have acknowledged.
func (m *Machine) Recount(now time.Duration, writer *roster.Writer) {
	w := m.Writer(writer)
	before := w.acked
	if w.acked = m.lowestAck(writer.Readers()); w.acked == None || w.unheard() {
		w.acked = 0
	}
	if w.acked > before {
		m.backlog.Settle(now, writer, before, w.acked)
	}
}

// Lapse notes that the writer's packets have gone by unseen. Nothing is known
// again until its next heartbeat, and the answers to that.
func (m *Machine) Lapse(writer *roster.Writer) {
	w := m.Writer(writer)
	if w.unshaped = None; w.counts.state == inStep {
		w.counts.state = outOfStep
	}
	for _, rd := range writer.Readers() {
		r := m.readers.Of(rd.Handle)
		r.missing, r.unbegun = rtps.Set{}, 0
	}
}

// noteHeartbeat takes what a heartbeat says of its writer.
func (m *Machine) noteHeartbeat(now time.Duration, w *Writer, h *rtps.Heartbeat) {
	if w.counts.state != inStep {
		w.roster.NoteHeartbeat()
		w.unshaped, w.counts = h.Last, counts{inStep, h.Count, h.Count - 1, h.Count - 1}
		for _, s := range w.roster.Streams() {
			m.stream(s).usedCount = h.Count - 1
		}
	}
	w.counts.writers = later(w.counts.writers, h.Count)
	if before := w.first; h.First > before {
		w.first = h.First
		m.backlog.Settle(now, w.roster, before, w.first)
		for _, s := range w.roster.Streams() {
			m.abandon(now, m.stream(s), nil, before, w.first)
		}
	}
}

// abandon notes that the writer has given up samples, for one reader or, if that is nil, for all.
func (m *Machine) abandon(now time.Duration, st *stream, reader *roster.Reader, from, to int64) {
	if reader != nil {
		from = max(from, reader.Since()+1) // it was never owed the earlier ones
	}
	n, last := m.backlog.Abandon(now, st.Stream, from, to)
	st.stale += n
	owed := func(rd *roster.Reader) bool { return rd.Reliable() && rd.Since() < last }
	if n > 0 && (reader == nil || len(st.Readers()) == 1) && last > st.highest && last >= m.Acked(st.Stream) && slices.ContainsFunc(st.Readers(), owed) {
		st.Writer().NoteOverwrite()
	}
}
