package store

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// Readers is what is known of a writer's readers, from its heartbeats and their answers.
type Readers interface {
	// MayAsk reports whether the writer may be reliable.
	MayAsk() bool
	// Heartbeat returns the writer's lowest sample, and the highest that may have
	// gone by unshaped, if it has sent a heartbeat.
	Heartbeat() (first, unshaped int64, ok bool)
	// Answered reports whether any reader has ever answered.
	Answered() bool
	// Acked returns the sample below which all of them have everything.
	Acked() int64
	// Missed reports whether one has lately asked for all of a sample.
	Missed(seq int64) bool
	// AllOrNone reports whether each is known to have all of a sample, or none of it.
	AllOrNone(seq int64) bool
}

// A History is the samples of one writer.
type History struct {
	store   *Store
	guid    rtps.GUID
	readers Readers
	samples list.Deque[Sample] // by sequence number

	fragmentSize uint16 // the writer's own, once it has shown it
	recorded     int    // samples in the ledger
	inherited    bool   // some came from an earlier process
	// unsureSince is since when a sample has waited to hear of its readers, or 0.
	unsureSince time.Duration
}

// NewHistory returns an empty history.
func (st *Store) NewHistory(writer rtps.GUID, readers Readers) *History {
	return &History{store: st, guid: writer, readers: readers}
}

func (h *History) search(seq int64) int {
	return h.samples.Search(seq, func(sm *Sample) int64 { return sm.seq })
}

// Find returns a sample, or nil. Unless it is pinned, it lasts only until the
// next call that may shrink the cache.
func (h *History) Find(seq int64) *Sample {
	if i := h.search(seq); i < h.samples.Len() && h.samples.At(i).seq == seq {
		return h.samples.At(i)
	}
	return nil
}

// Pin returns a sample, which is new unless Find has it, and keeps it until Unpin.
func (h *History) Pin(seq int64) *Sample {
	i := h.search(seq)
	if i == h.samples.Len() || h.samples.At(i).seq != seq {
		sm := h.store.free.Get()
		sm.history, sm.seq = h, seq
		h.samples.Insert(i, sm)
		h.store.overhead += SampleCost
	}
	sm := h.samples.At(i)
	sm.pins++
	sm.unlink()
	return sm
}

// Unpin ends the caller's use of the sample.
func (sm *Sample) Unpin(now time.Duration) {
	sm.pins--
	sm.history.store.file(now, sm)
}

// Settle looks again at the samples from from to to-1, which the readers have
// acknowledged or the writer has given up.
func (h *History) Settle(now time.Duration, from, to int64) {
	for i := h.search(to) - 1; i >= 0 && h.samples.At(i).seq >= from; i-- {
		if sm := h.samples.At(i); sm.list != &h.store.finished && (sm.list == nil || sm.seq < h.readers.Acked()) {
			h.store.file(now, sm)
		}
	}
	h.samples.Shrink()
}

// needed reports whether a reader may still ask for the sample in our numbers.
func (sm *Sample) needed() bool {
	h := sm.history
	first, _, beating := h.readers.Heartbeat()
	return sm.state == recorded && (beating || h.inherited) && sm.seq >= max(h.readers.Acked(), first)
}

// Inherit takes over a cut of an earlier process, so as to finish its sample.
func (h *History) Inherit(c packet.Cut) {
	if c.Size != 0 && h.Find(c.Seq) == nil {
		sm := h.Pin(c.Seq)
		sm.pins, sm.cut.FragmentSize, sm.writerSize, h.inherited = 0, c.Size, c.WriterSize, true
		sm.markRecorded()
	}
}

// Inherited reports whether an earlier process left cuts of this writer.
func (h *History) Inherited() bool { return h.inherited }

// Recut reports whether a sample from seq on left in fragments of another size
// than the writer would repair it in.
func (h *History) Recut(seq int64) bool {
	for i := h.search(seq); h.recorded > 0 && i < h.samples.Len(); i++ {
		if sm := h.samples.At(i); sm.state == recorded && sm.cut.FragmentSize != sm.writerSize {
			return true
		}
	}
	return false
}

// Close forgets every sample. None may be pinned.
func (h *History) Close() {
	for h.samples.Len() > 0 {
		h.store.forget(h.samples.At(0))
	}
}
