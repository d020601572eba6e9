package neighbour

import (
	"net/netip"
	"time"
)

const (
	// answerTime is how long a live neighbour may take, while a sender sleeps.
	answerTime = 250 * time.Millisecond
	// deadTime is how long it may take otherwise: nearly the kernel's round of
	// three requests, at whose end the queue is dropped anyway.
	deadTime = 2500 * time.Millisecond
	// holdTime is how long a low limit outlasts the last sign of its need.
	holdTime = 10 * time.Second
)

// sockets is what the host's UDP sockets have waiting in the kernel.
type sockets struct {
	fullest int // bytes charged to one socket
	buffer  int // the usual size of a send buffer
}

// full reports whether a sender sleeps, or is a few packets from it.
func (s sockets) full() bool { return s.fullest >= s.buffer-s.buffer/32 }

// budget is what silent neighbours may hold together: the kernel wakes a sender
// only once its buffer is half empty.
func (s sockets) budget() int { return s.buffer / 2 }

// A judge decides on the limit of one neighbour table.
type judge struct {
	since  map[netip.Addr]time.Duration // when each silent address was first asked for
	limit  int                          // 0: the host's own
	needed time.Duration                // when the limit last kept a queue short
}

// look takes in the silent neighbours, updates the limit, and returns those that
// have had their time to answer. It reads the sockets only if there are some.
func (j *judge) look(now time.Duration, silent []Silent, read func() sockets) (overdue []Silent, s sockets) {
	since, dead := make(map[netip.Addr]time.Duration, len(silent)), false
	for _, n := range silent {
		first, known := j.since[n.Addr]
		if !known {
			first = now - n.For
		}
		if n.Failed {
			first = min(first, now-deadTime)
		}
		if since[n.Addr] = first; now-first >= answerTime {
			overdue = append(overdue, n)
		}
		dead = dead || now-first >= deadTime
	}
	if j.since = since; len(overdue) == 0 {
		j.limit = 0
		return nil, s
	}
	s = read()
	switch {
	case s.full(), dead && s.fullest > s.budget(), j.limit != 0 && s.fullest >= j.limit/2:
		j.limit, j.needed = marked(s.budget()/len(overdue)), now
	case now-j.needed >= holdTime:
		j.limit = 0
	}
	return overdue, s
}
