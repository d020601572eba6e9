package pipeline

import (
	"container/heap"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// A timerHeap orders streams by when each has to be looked at again. A timer
// is never put back: one that fires early costs less than moving it.
type timerHeap []*stream

type timer struct {
	wakeAt time.Duration
	slot   int // one more than the index in the heap; 0 while not in it
}

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].wakeAt < h[j].wakeAt }

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i+1, j+1
}

func (h *timerHeap) Push(x any) {
	s := x.(*stream)
	*h = append(*h, s)
	s.slot = len(*h)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	s := (*h)[last]
	(*h)[last], *h, s.slot = nil, (*h)[:last], 0
	return s
}

func (h *timerHeap) bringForward(s *stream, at time.Duration) {
	switch {
	case at == packet.Never:
	case s.slot == 0:
		s.wakeAt = at
		heap.Push(h, s)
	case at < s.wakeAt:
		s.wakeAt = at
		heap.Fix(h, s.slot-1)
	}
}

func (h *timerHeap) cancel(s *stream) {
	if s.slot != 0 {
		heap.Remove(h, s.slot-1)
	}
}

func (h timerHeap) next() time.Duration {
	if len(h) == 0 {
		return packet.Never
	}
	return h[0].wakeAt
}

// due removes and returns a stream whose time has come, or nil.
func (h *timerHeap) due(now time.Duration) *stream {
	if h.next() > now {
		return nil
	}
	s := (*h)[0]
	h.cancel(s)
	return s
}
