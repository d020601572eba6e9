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
//
// A history that is deeper than a reader can wait out makes each hole cost that many
// samples. Such a stream goes in long streaks, with one hole between them.

const (
	// deepFor is how long a deep history lasts at least. Many samples in less are
	// likely of many instances, and a reader has room for each of those.
	deepFor = 400 * time.Millisecond
	// A streak is so many histories long, so that its hole costs a tenth or less.
	streakHistories = 12
	// trialTime is Cyclone DDS's 100 ms to a heartbeat and as much to a NACK, and a radio's round trip.
	trialTime = 300 * time.Millisecond
)

// history is what is known of a sealed stream's writer's.
type history struct {
	overwrites bool          // it gives up samples sooner than the queue would send them
	probes     int           // how many more samples may begin before the writer has to repair one
	proven     int           // it keeps at least so many
	provenFor  time.Duration // and for so long

	streakFrom uint64 // the index of the first sample to leave after the last hole
	cutShort   bool   // memory has no room for the rest of that streak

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
	case !z.traits.Hidden || z.traits.History == sealed.Roomy:
		if p != nil && p.origin == sealed.Written {
			z.proven, z.provenFor = max(z.proven, int(z.indexes-p.index)), max(z.provenFor, z.written.Arrived-p.Arrived)
		}
	case z.delayed != nil && z.endsAt == 0 && z.sentIndex > z.delayed.index+1:
		z.endsAt = now + trialTime
	case z.delayed != nil && z.endsAt != 0 && now >= z.endsAt && !z.repaired:
		z.concludeTrial(z.delayed)
	case z.traits.History == sealed.Filling || z.probes > 0 || !q.linkLoad().Overloaded():
	case z.traits.Disguised || !z.traits.Answered && (!z.traits.Reliable || !q.Multicast()): // a group is answered by unicast
		z.overwrites = true
	case z.delayed == nil && z.proven < q.reorderLimit() && p != nil && p.origin == sealed.Written:
		q.tryHistory(p)
	}
}

func (q *queue) reorderLimit() int { return q.Writer().PeerDialect().Reorders }

// deep reports whether the writer gives up samples, but later than its readers can wait for.
func (q *queue) deep() bool {
	z := q.sealed
	return z.overwrites && z.proven > q.reorderLimit() && z.provenFor >= deepFor
}

// abandoned reports whether the writer has given up a sample. Where that is hidden, the
// history is taken to be twice what was proven, if memory allows: it held samples under way too.
func (q *queue) abandoned(p *sealedSample) bool {
	z := q.sealed
	if z.traits.Hidden {
		newer := int(z.indexes - p.index)
		return q.deep() && p.origin == sealed.Written && (newer > 2*z.proven || z.cutShort && newer > z.proven)
	}
	return p.lastSeq != 0 && p.lastSeq < z.traits.Oldest
}

// inDeepStreak reports whether a sample is owed to the streak of a deep history.
func (q *queue) inDeepStreak(p *sealedSample) bool {
	z := q.sealed
	return q.deep() && p.origin == sealed.Written && !z.cutShort && p.index < z.streakFrom+uint64(streakHistories*z.proven)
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
			if passed += d.sealedSample.Samples; d.sealedSample == z.written || passed > q.reorderLimit()/2 {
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

// repairsTrial is told of a repair on a stream, and reports whether a trial explains
// it: there, or on a group of its writer's.
func (b *Backlog) repairsTrial(q *queue) (explained bool) {
	note := func(z *sealing) {
		if z != nil && z.delayed != nil {
			z.repaired, explained = true, true
		}
	}
	note(q.sealed)
	for _, g := range q.Writer().Groups() {
		note(b.queue(g).sealed)
	}
	return explained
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
