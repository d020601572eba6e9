package shaper_test

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

func TestDestinationsThenWritersShareFairly(t *testing.T) {
	s := newSim(t, bits(48*mbit))
	alone, crowded := s.plain(s.dest()).flood(300), s.dest()
	for _, size := range []int{100, 700, 1514} {
		s.plain(crowded).flood(size)
	}
	s.run(time.Second)
	near(t, "the lone writer", alone.bytes, 3_000_000, 1)
	for _, f := range s.sources[1:] {
		near(t, "one of three writers", f.bytes, 1_000_000, 1)
	}
}

func TestALateComerGetsItsShareAndNoMore(t *testing.T) {
	s := newSim(t, bits(16*mbit))
	d := s.dest()
	sameHost, otherHost := s.plain(d), s.plain(s.dest())
	s.plain(d).flood(1000)
	s.run(5 * time.Second)
	sameHost.flood(1000)
	otherHost.flood(1000)
	s.run(time.Second)
	near(t, "same destination", sameHost.bytes, 500_000, 1)
	near(t, "other destination", otherHost.bytes, 1_000_000, 1)
}

func TestSparseFlowGoesAheadOfBulk(t *testing.T) {
	for _, where := range []string{"beside bulk", "alone", "under default"} {
		s := newSim(t, bits(20*mbit))
		var o shaper.FlowOptions
		if where == "under default" {
			o.Controller = s.controller(shaper.Defaults())
		}
		var d *shaper.Destination
		for range 10 {
			d = s.dest()
			for range 5 {
				s.source(d, o).flood(1514)
			}
		}
		if where == "alone" {
			d = s.dest()
		}
		s.run(time.Second)
		want(t, where+": packets ahead", s.worstWait(s.source(d, o)), 0)
	}
}

func TestSparseFlowPassesEachNewImage(t *testing.T) {
	s := newSim(t, bits(20*mbit))
	d := s.dest()
	image, odometry := s.plain(d), s.plain(d)
	for i := range 50 {
		image.push(200, 1514)
		s.run(time.Duration(i) * ms)
		from := len(s.sent)
		odometry.push(1, 200)
		s.run(200 * ms)
		if s.sent[from].opener != odometry.Tag() && s.sent[from+1].opener != odometry.Tag() {
			t.Fatalf("%d ms into an image, odometry waited for more than a packet", i)
		}
	}
}

func TestPausingWinsNoMoreThanAShare(t *testing.T) {
	for _, sameDestination := range []bool{true, false} {
		s := newSim(t, bits(16*mbit))
		d := s.dest()
		bulk := s.plain(d).flood(1000)
		if !sameDestination {
			d = s.dest()
		}
		cheat := s.plain(d)
		for ; s.now < time.Second; s.now += ms / 10 {
			for more := true; more; more = s.step() {
				if len(cheat.queue) == 0 { // it goes idle after every packet
					cheat.push(1, 200)
				}
			}
		}
		near(t, "bulk", bulk.bytes, 1_000_000, 1)
	}
}

func TestManySparseFlowsWinTheirDestinationNoMore(t *testing.T) {
	s := newSim(t, bits(16*mbit))
	bulk, d := s.plain(s.dest()).flood(1000), s.dest()
	s.plain(d).flood(1000)
	for range 2000 {
		s.plain(d).push(1, 1000)
		s.run(ms / 2)
	}
	near(t, "the other destination", bulk.bytes, 1_000_000, 1)
}

func TestPriorityOrdersTheLink(t *testing.T) {
	s := newSim(t, bits(mbit))
	d := s.dest()
	s.source(d, shaper.FlowOptions{Priority: -1}).push(2, 1000)
	s.plain(d).push(2, 1000)
	s.source(s.dest(), shaper.FlowOptions{Priority: 5}).push(2, 1000)
	s.source(d, shaper.FlowOptions{Priority: 5}).push(2, 1000)
	s.source(d, shaper.FlowOptions{Priority: 9}).push(2, 1000)
	s.run(time.Second)
	want(t, "order", s.order(), "eecdcdbbaa")
}

func TestHigherPriorityTrafficLeavesSparseFlowsAhead(t *testing.T) {
	s := newSim(t, bits(20*mbit))
	d := s.dest()
	s.plain(d).flood(1514)
	s.source(d, shaper.FlowOptions{Priority: 1}).push(1000, 1514)
	s.run(time.Second)
	want(t, "packets ahead", s.worstWait(s.plain(d)), 0)
}

func TestLatencyBudgetOrdersTheLink(t *testing.T) {
	s := newSim(t, bits(mbit))
	d := s.dest()
	s.plain(d).push(2, 500)
	s.source(d, shaper.FlowOptions{LatencyBudget: time.Second}).push(2, 500)
	s.source(d, shaper.FlowOptions{LatencyBudget: 10 * ms}).push(2, 500)
	s.run(time.Second)
	want(t, "order", s.order(), "ccbbaa")
}

func TestLatencyBudgetStarvesNobody(t *testing.T) {
	s := newSim(t, bits(32*mbit))
	d := s.dest()
	s.source(d, shaper.FlowOptions{LatencyBudget: ms}).flood(1000)
	neighbour, other := s.plain(d).flood(1000), s.plain(s.dest()).flood(1000)
	s.run(time.Second)
	near(t, "same destination", neighbour.bytes, 500_000, 1)
	near(t, "other destination", other.bytes, 2_000_000, 1)
}

func TestSlowOrTokenlessDestinationDelaysNoOther(t *testing.T) {
	s := newSim(t, bits(8*mbit))
	s.source(s.NewDestination(0, bits(80_000)), shaper.FlowOptions{Priority: 9}).flood(1000)
	s.source(s.dest(), shaper.FlowOptions{Priority: 9, Controller: s.controller(builtin(t, "on_demand"))}).flood(1000)
	fast := s.plain(s.dest()).flood(1000)
	s.run(10 * time.Second)
	near(t, "slow", s.sources[0].samples, 100, 2)
	near(t, "fast", fast.samples, 9900, 0.1)
}

func TestSlowDestinationDoesNotHoldUpASharedBucket(t *testing.T) {
	p := bucket(10, 10, 0, 10*ms)
	p.Scope = shaper.Shared
	s := newSim(t, shaper.Rate{})
	c := s.controller(p)
	slow := s.under(c, s.NewDestination(0, bits(80_000))).push(1000, 1000) // the oldest, so edf always prefers it
	s.run(ms)
	fast := s.under(c, s.dest()).flood(1000)
	s.run(10*time.Second - 2*ms)
	near(t, "slow", slow.samples, 100, 2)
	want(t, "both", slow.samples+fast.samples, 10_000)
}

func TestUrgentGoesFirstAndPastAClosedController(t *testing.T) {
	s := newSim(t, bits(20*mbit))
	d := s.dest()
	s.source(d, shaper.FlowOptions{Priority: 100}).flood(1514)
	urgent := s.source(d, shaper.FlowOptions{Urgent: true, Controller: s.controller(builtin(t, "on_demand"))})
	want(t, "packets ahead", s.worstWait(urgent), 0)
}

func TestNeitherUrgentNorDataStarves(t *testing.T) {
	for _, where := range []string{"link", "destination", "both", "across destinations"} {
		link, own := bits(16*mbit), shaper.Rate{}
		switch where {
		case "destination":
			link, own = own, link
		case "both":
			link, own = bits(20*mbit), link
		}
		s := newSim(t, link)
		d := s.NewDestination(0, own)
		data := s.plain(d).flood(1514)
		if where == "across destinations" {
			d = s.dest()
		}
		urgent := s.source(d, shaper.FlowOptions{Urgent: true}).flood(200)
		s.run(time.Second)
		near(t, where+": data", data.bytes, 1_000_000, 1)
		near(t, where+": urgent", urgent.bytes, 1_000_000, 1)
	}
}

func TestCompanionsPayForTheirBytes(t *testing.T) {
	s := newSim(t, bits(24*mbit))
	s.packTo = 1000
	d := s.dest()
	s.source(d, shaper.FlowOptions{Lane: 1}).flood(700)
	s.source(d, shaper.FlowOptions{Lane: 1}).flood(300)
	s.plain(d).flood(1000)
	s.run(time.Second)
	for _, f := range s.sources {
		near(t, "bytes", f.bytes, 1_000_000, 1)
	}
}
