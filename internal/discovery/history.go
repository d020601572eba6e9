package discovery

import (
	"slices"

	"github.com/shaperd/shaperd/rtps"
)

// maxSpans bounds the holes in a history. A sample that would make one more is
// not noted, and so is asked for again.
const maxSpans = 160

// A history records which samples of one SEDP writer need not be asked for,
// whichever reader they were sent to. The zero value has seen nothing.
type history struct {
	through int64  // all up to here
	spans   []span // those beyond, in order and apart
	last    int64  // the writer's latest
	bounded bool   // last is known, from a heartbeat

	// Ask watches these counters to pace itself.
	news, beats uint32
}

type span struct{ from, to int64 } // to is not part of it

func (h *history) complete() bool { return h.bounded && h.through >= h.last }

func (h *history) heartbeat(first, last int64) {
	h.add(1, first)
	h.last, h.bounded = last, true
	h.beats++
}

// stir notes progress short of a whole sample. h may be nil.
func (h *history) stir() {
	if h != nil {
		h.news++
	}
}

// add notes the samples from from to to-1.
func (h *history) add(from, to int64) {
	if to <= max(from, h.through+1) {
		return
	}
	i, _ := slices.BinarySearchFunc(h.spans, from, func(s span, n int64) int {
		if s.to < n {
			return -1
		}
		return 1
	})
	if i < len(h.spans) && h.spans[i].from <= from && to <= h.spans[i].to {
		return
	}
	j := i
	for ; j < len(h.spans) && h.spans[j].from <= to; j++ {
		from, to = min(from, h.spans[j].from), max(to, h.spans[j].to)
	}
	switch {
	case from <= h.through+1:
		h.through, h.spans = to-1, slices.Delete(h.spans, 0, j)
	case j > i || len(h.spans) < maxSpans:
		h.spans = slices.Replace(h.spans, i, j, span{from, to})
	default:
		return
	}
	h.news++
}

// missing returns the lowest samples that are still to be seen.
func (h *history) missing() rtps.Set {
	set, spans := rtps.Set{Base: h.through + 1}, h.spans
	for n := set.Base; h.bounded && n <= h.last; n++ {
		if len(spans) > 0 && n == spans[0].from {
			n, spans = spans[0].to-1, spans[1:]
		} else if !set.Add(n) {
			break
		}
	}
	return set
}
