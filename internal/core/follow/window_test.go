package follow

import (
	"net/netip"
	"slices"
	"testing"
	"time"
)

const mbit = 1_000_000

// A host is a sender with no end of data, above a queue that drains at a rate.
type host struct {
	link  *Link
	path  *Path
	rate  float64       // bit/s
	late  time.Duration // how late timers fire
	stuck int           // bytes in the backlog that never leave

	now    time.Duration
	queued float64
}

type hostFigures struct {
	used  float64
	p99   time.Duration
	looks int // at the backlog
	waits int
}

func newHost(rate float64) *host {
	h := &host{link: New(Options{}), rate: rate, late: 200 * time.Microsecond, now: time.Hour}
	h.path = h.link.Path(h.now, netip.MustParseAddr("192.0.2.1"))
	return h
}

func (h *host) run(span time.Duration) (f hostFigures) {
	var delays []time.Duration
	backlog := func() int { f.looks++; return int(h.queued) + h.stuck }
	for end := h.now + span; h.now < end; {
		room, retry := h.link.Room(h.now, backlog)
		elapsed := retry - h.now + h.late
		if room > 0 {
			packets := min((room+1499)/1500, 64)
			for range packets {
				h.path.Sent(h.now, 1500)
			}
			h.queued += float64(1500 * packets)
			elapsed = time.Duration(5+3*packets) * time.Microsecond
			delays = append(delays, time.Duration(h.queued*8/h.rate*float64(time.Second)))
		} else {
			f.waits++
		}
		h.link.Tick(h.now)
		drained := min(h.queued, h.rate/8*elapsed.Seconds())
		h.queued, h.now = h.queued-drained, h.now+elapsed
		f.used += drained * 8 / h.rate / span.Seconds()
	}
	if slices.Sort(delays); len(delays) > 0 {
		f.p99 = delays[len(delays)*99/100]
	}
	return f
}

func TestRoomKeepsTheQueueShortAndTheLinkBusy(t *testing.T) {
	h := newHost(0)
	for _, rate := range []float64{20 * mbit, 50 * mbit, 5 * mbit, 800 * mbit, mbit, 0.1 * mbit, 50 * mbit} {
		h.rate = rate
		h.run(time.Duration(h.queued*8/rate*float64(time.Second)) + time.Second)
		f := h.run(3 * time.Second)
		most := max(6*time.Millisecond, time.Duration(3*1500*8/rate*float64(time.Second)))
		if f.used < 0.98 || f.p99 > most || f.waits > 3*1000 {
			t.Errorf("%v bit/s: %+v, want a delay of %v at most", rate, f, most)
		}
		s := h.link.Status()
		if s.Source != sourceBackpressure || s.BitsPerSecond < 0.9*rate || s.BitsPerSecond > 1.1*rate || s.DelaySeconds > most.Seconds() {
			t.Errorf("%v bit/s: status %+v", rate, s)
		}
	}
}

func TestRoomWaitsLongOnlyWhileTimersAreOnTime(t *testing.T) {
	h := newHost(50 * mbit)
	for _, late := range []time.Duration{200 * time.Microsecond, 1700 * time.Microsecond, 100 * time.Microsecond} {
		h.late = late
		h.run(time.Second)
		if f := h.run(time.Second); f.used < 0.98 || f.waits > 350 || f.p99 > 6*time.Millisecond {
			t.Errorf("with timers %v late: %+v", late, f)
		}
	}
}

func TestRoomCostsAFastLinkNothing(t *testing.T) {
	h := newHost(100_000 * mbit)
	h.run(10 * time.Millisecond)
	if f := h.run(time.Second); f.waits > 0 || f.looks > 1000 {
		t.Errorf("%+v", f)
	}
	if s := h.link.Status(); s.Source != sourceNone || s.BitsPerSecond != 0 {
		t.Errorf("status %+v", s)
	}
}

func TestRoomGetsPastADeadStation(t *testing.T) {
	h := newHost(20 * mbit)
	dead := h.link.Path(h.now, netip.MustParseAddr("192.0.2.2"))
	h.run(time.Second)
	dead.Sent(h.now, 30_000)
	h.stuck = 30_000
	if f := h.run(time.Second); f.used < 0.9 || f.p99 > 8*time.Millisecond {
		t.Errorf("beside the dead station: %+v", f)
	}
	h.stuck = 0
	h.run(500 * time.Millisecond)
	if f := h.run(time.Second); f.used < 0.98 || f.p99 > 6*time.Millisecond {
		t.Errorf("after its packets were dropped: %+v", f)
	}
}

func TestRoomQueuesNothingInAnOutage(t *testing.T) {
	h := newHost(20 * mbit)
	h.run(time.Second)
	h.rate = 1e-9
	if f := h.run(5 * time.Second); h.queued > 15_000 || f.waits > 1000 {
		t.Errorf("%v bytes queued after %d waits", h.queued, f.waits)
	}
	h.rate = 20 * mbit
	if f := h.run(200 * time.Millisecond); f.used < 0.8 {
		t.Errorf("after the outage: %+v", f)
	}
}
