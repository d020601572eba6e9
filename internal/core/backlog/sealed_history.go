package backlog

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/sealed"
)

// A reliable reader waits for a dropped sealed sample for as long as its writer keeps
// it, and meanwhile holds only so many later ones. So nothing is dropped until the
// writer's history is known to be short.
//
// Where heartbeats are hidden and repairs are not, that takes a trial: the oldest
// sample falls back behind later ones. Its reader asks for it, and only a writer
// that still has it sends it again.

const (
	// reorderLimit is how many samples a Cyclone DDS reader holds beyond a hole: Internal/PrimaryReorderMaxSamples.
	reorderLimit = 128
	// trialTime is Cyclone DDS's 100 ms to a heartbeat and as much to a NACK, and a radio's round trip.
	trialTime = 300 * time.Millisecond
)

// history is what is known of a sealed stream's writer's.
type history struct {
	overwrites bool // it gives up samples sooner than the queue would send them
	probes     int  // how many more samples may begin before the writer has to repair one
	proven     int  // it keeps at least so many

	delayed  *sealedSample // the sample on trial, or nil
	newer    int           // how many were written after it, when it fell back
	endsAt   time.Duration // trialTime after the first of those has left; 0 until then
	repaired bool          // the writer has sent something again since
}

// noteOverwrite looks for a sample that the writer has given up before it left.
// Where heartbeats are hidden, repairs show that it has not.
func (q *queue) noteOverwrite(now time.Duration) {
	z := q.sealed
	switch p := q.oldestSealedSample(); {
	case z.overwrites:
	case p != nil && p.origin == sealed.Written && q.abandoned(p):
		z.overwrites = true
	case z.delayed != nil && z.endsAt == 0 && z.sentIndex > z.delayed.index+1:
		z.endsAt = now + trialTime
	case z.delayed != nil && z.endsAt != 0 && now >= z.endsAt && !z.repaired:
		z.concludeTrial(z.delayed)
	case !z.traits.Hidden || z.probes > 0 || !q.linkLoad().Overloaded():
	case z.traits.Disguised || !z.traits.Answered:
		z.overwrites = true
	case z.delayed == nil && z.proven < reorderLimit && p != nil && p.origin == sealed.Written:
		q.tryHistory(p)
	}
}

func (q *queue) abandoned(p *sealedSample) bool {
	return p.lastSeq != 0 && p.lastSeq < q.sealed.traits.Oldest
}

// tryHistory moves a sample back, if the queue has doubled since the last trial.
func (q *queue) tryHistory(p *sealedSample) {
	z := q.sealed
	newer := int(z.indexes - p.index)
	if newer < max(2*z.proven, 3) {
		return
	}
	// The sample that is being written cannot be passed, as more of it may come.
	var moved []*Datagram
	at, passed := 0, 0
	for ; at < q.datagrams.Len(); at++ {
		d := q.datagrams.At(at)
		if d.opens && d.sealedSample != nil && d.sealedSample.index > p.index {
			if passed += d.sealedSample.Samples; d.sealedSample == z.written || passed > reorderLimit/2 {
				break
			}
		}
		if d.sealedSample == p {
			moved = append(moved, d)
			q.datagrams.Remove(at)
			at--
		}
	}
	for _, d := range slices.Backward(moved) {
		q.datagrams.Insert(at, d)
	}
	z.delayed, z.newer, z.endsAt, z.repaired = p, newer, 0, false
}

// concludeTrial is told that a sample's turn has come, or that it is dropped.
func (h *history) concludeTrial(p *sealedSample) {
	switch {
	case p != h.delayed:
		return
	case h.repaired:
		h.proven = h.newer
	default:
		h.overwrites = true
	}
	h.delayed = nil
}
