package shaper_test

import (
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

// A load keeps many flows busy, and itself allocates nothing.
type load struct {
	s    *shaper.Scheduler
	now  time.Duration
	seed uint32
}

var loads = []string{"unlimited", "paced", "destination-rates", "divided-link", "buckets", "shared-bucket", "batches"}

func newLoad(t tester, kind string, flows, dests int) *load {
	link, own := bits(500*mbit), shaper.Rate{}
	p := shaper.Params{}
	switch kind {
	case "unlimited":
		link = own
	case "destination-rates":
		own = bits(4 * mbit)
	case "divided-link": // the smaller load has faster destinations, which wait less often
		own = bits(400 * mbit / int64(dests))
	case "buckets":
		p = bucket(20, 10, 1, 10*ms)
	case "shared-bucket":
		p = bucket(200, 100, 1, 10*ms)
		p.Scope = shaper.Shared
	case "batches":
		p = batches(2, 2, unlimited, 10*ms)
	}
	s := newSim(t, link)
	o := shaper.FlowOptions{Lane: 1}
	if p != (shaper.Params{}) {
		o.Controller = s.controller(p)
	}
	for range dests {
		d := s.NewDestination(0, own)
		for range flows / dests {
			s.NewFlow(d, o).Ready(0, 0)
		}
	}
	l := &load{s: s.Scheduler}
	l.send(20 * flows)
	return l
}

// send sends packets of mixed sizes. One in eight empties its flow, and one in eight has a companion.
func (l *load) send(packets int) {
	for range packets {
		f := l.s.Next(l.now)
		for ; f == nil; f = l.s.Next(l.now) {
			l.now = l.s.Wake(l.now)
		}
		l.seed = l.seed*1664525 + 1013904223
		size := 1400
		f.Took(size)
		switch l.seed >> 29 {
		case 0:
			f.Idle(l.now)
			size -= int(l.seed >> 16 % 1000)
		case 1:
			if companion := l.s.Companion(l.now); companion != nil {
				companion.Took(50)
				companion.Ready(l.now, l.now+1)
				size += 50
			}
		}
		f.Ready(l.now, l.now+1)
		l.s.Sent(l.now, shaper.Cost{WireBytes: size + 42, MessageBytes: min(size, 1024)})
	}
}

func TestNoAllocationForAPacket(t *testing.T) {
	for _, kind := range loads {
		l := newLoad(t, kind, 200, 10)
		l.send(50_000) // until the heaps have reached their size
		want(t, kind+": allocations in 10,000 packets", testing.AllocsPerRun(3, func() { l.send(10_000) }), 0)
	}
}

// BenchmarkPacket reports the cost of a packet with 200 flows to 10
// destinations and with 2,000 to 100, measured in alternation, and their ratio.
func BenchmarkPacket(b *testing.B) {
	const round = 10_000
	timed := func(l *load) time.Duration {
		start := time.Now()
		l.send(round)
		return time.Since(start)
	}
	for _, kind := range loads {
		b.Run(kind, func(b *testing.B) {
			small, large := newLoad(b, kind, 200, 10), newLoad(b, kind, 2000, 100)
			var few, many []time.Duration
			for b.Loop() {
				few, many = append(few, timed(small)), append(many, timed(large))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(few)/round, "ns/packet-200")
			b.ReportMetric(median(many)/round, "ns/packet-2000")
			b.ReportMetric(median(many)/median(few), "ratio")
		})
	}
}

func median(d []time.Duration) float64 {
	slices.Sort(d)
	return float64(d[len(d)/2])
}
