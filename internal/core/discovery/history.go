package discovery

import (
	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// maxRuns bounds the holes in a history. A sample that would make one more is
// not noted, and so is asked for again.
const maxRuns = 64

// A history records which samples of one SEDP writer need not be asked for,
// whichever reader they were sent to. The zero value has seen nothing.
type history struct {
	seen      fragment.Ranges
	last      int64 // the writer's latest
	lastKnown bool  // last is known, from a heartbeat
	highest   int64 // of which any part was seen

	// Ask watches these counters to pace itself.
	received, heartbeats uint32
}

// next returns the lowest sample that is still to be seen.
func (h *history) next() int64 {
	if h.seen.Has(1) {
		return h.seen.At(0).To
	}
	return 1
}

func (h *history) complete() bool { return h.lastKnown && h.next() > h.last }

// whole reports whether it is complete, and no later sample has shown either.
func (h *history) whole() bool { return h.complete() && h.next() > h.highest }

func (h *history) heartbeat(first, last int64) {
	h.add(1, first)
	h.last, h.lastKnown = last, true
	h.heartbeats++
}

// add notes the samples from from to to-1.
func (h *history) add(from, to int64) {
	if from >= to || h.seen.Has(from) && h.seen.Has(to-1) && (to-from == 1 || to <= h.next()) {
		return
	}
	if from == 1 || h.seen.Len() < maxRuns || h.seen.Overlaps(from-1, to+1) {
		h.seen.Add(from, to)
		h.received++
	}
}

// missing returns the lowest samples that are still to be seen.
func (h *history) missing() rtps.Set {
	set := rtps.Set{Base: h.next()}
	for n := set.Base; h.lastKnown && n <= min(h.last, set.Base+rtps.MaxSetBits-1); n++ {
		if !h.seen.Has(n) {
			set.Add(n)
		}
	}
	return set
}
