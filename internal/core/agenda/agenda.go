// Package agenda lists the streams that need attention: now, because something
// has changed, or at a time that was asked for.
package agenda

import (
	"container/heap"
	"time"

	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

// An Agenda is empty in its zero value.
type Agenda struct {
	items   list.Table[roster.Stream, item]
	touched []*roster.Stream
	timers  timers
}

type item struct {
	stream  *roster.Stream
	touched bool
	at      time.Duration
	slot    int // one more than its index among the timers; 0 while it is none
}

// Touch puts a stream on the agenda.
func (a *Agenda) Touch(s *roster.Stream) {
	if it := a.items.Of(s.Handle); !it.touched {
		it.touched, a.touched = true, append(a.touched, s)
	}
}

// At puts a stream on the agenda at a time, or earlier. A timer is never put
// back: one that fires early costs less than moving it.
func (a *Agenda) At(s *roster.Stream, at time.Duration) {
	if at == packet.Never {
		return
	}
	switch it := a.items.Of(s.Handle); {
	case it.slot == 0:
		it.stream, it.at = s, at
		heap.Push(&a.timers, it)
	case at < it.at:
		it.at = at
		heap.Fix(&a.timers, it.slot-1)
	}
}

// Due yields the streams that are on the agenda now, and those that join it meanwhile.
func (a *Agenda) Due(now time.Duration, yield func(*roster.Stream)) {
	for len(a.timers) > 0 && a.timers[0].at <= now {
		a.Touch(heap.Pop(&a.timers).(*item).stream)
	}
	for i := 0; i < len(a.touched); i++ {
		yield(a.touched[i])
	}
}

// Settle yields each stream and takes it off the agenda. Others that this touches stay on it.
func (a *Agenda) Settle(yield func(*roster.Stream)) {
	n := len(a.touched)
	for i := range n {
		yield(a.touched[i])
		a.items.Of(a.touched[i].Handle).touched = false
	}
	rest := copy(a.touched, a.touched[n:])
	clear(a.touched[rest:])
	a.touched = a.touched[:rest]
}

// Next returns when a stream is next on the agenda.
func (a *Agenda) Next(now time.Duration) time.Duration {
	switch {
	case len(a.touched) > 0:
		return now
	case len(a.timers) > 0:
		return a.timers[0].at
	}
	return packet.Never
}

// Remove forgets a stream. It must not be called from Due or Settle.
func (a *Agenda) Remove(s *roster.Stream) {
	it := a.items.Of(s.Handle)
	if it.slot != 0 {
		heap.Remove(&a.timers, it.slot-1)
	}
	if it.touched {
		a.touched = list.Without(a.touched, s)
	}
	a.items.Put(s.Handle, nil)
}

// timers is a heap.Interface.
type timers []*item

func (h timers) Len() int           { return len(h) }
func (h timers) Less(i, j int) bool { return h[i].at < h[j].at }

func (h timers) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i+1, j+1
}

func (h *timers) Push(x any) {
	it := x.(*item)
	*h = append(*h, it)
	it.slot = len(*h)
}

func (h *timers) Pop() any {
	last := len(*h) - 1
	it := (*h)[last]
	(*h)[last], *h, it.slot = nil, (*h)[:last], 0
	return it
}
