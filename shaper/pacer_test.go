package shaper_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

func jitter(most time.Duration) func() time.Duration {
	r := rand.New(rand.NewPCG(1, 2))
	return func() time.Duration { return time.Duration(r.Int64N(int64(most) + 1)) }
}

// worstBurst returns the most bytes by which any stretch of packets ran ahead of the rate.
func worstBurst(sent []sentPacket, bitsPerSecond int64) int {
	var level, worst float64
	var last time.Duration
	for _, p := range sent {
		level = max(0, level-(p.at-last).Seconds()*float64(bitsPerSecond)/8) + float64(p.size)
		last, worst = p.at, max(worst, level)
	}
	return int(math.Round(worst))
}

func TestRateAndBurst(t *testing.T) {
	timers := map[string]func() time.Duration{
		"on time": jitter(0), "jittery": jitter(ms / 2), "late": func() time.Duration { return ms / 2 },
	}
	for _, rate := range []int64{100_000, mbit, 6 * mbit, 12 * mbit, 13 * mbit, 20 * mbit, 47_500_000, 500 * mbit} {
		for _, sizes := range [][]int{{100}, {1514}, {9014}, {1514, 90, 700}} {
			for name, late := range timers {
				for _, owner := range []string{"link", "destination"} {
					t.Run(fmt.Sprint(owner, rate, sizes, name), func(t *testing.T) {
						link, own := bits(rate), shaper.Rate{}
						if owner == "destination" {
							link, own = own, link
						}
						s := newSim(t, link)
						s.late, s.now = late, time.Hour
						d := s.NewDestination(0, own)
						for _, size := range sizes {
							s.plain(d).flood(size)
						}
						span := max(400*ms, time.Duration(int64(sizes[0])*8*500*1e9/rate))
						s.run(span)
						total := 0
						for _, f := range s.sources {
							total += f.bytes
						}
						near(t, "bytes", total, int(span.Seconds()*float64(rate)/8), 0.6)
						if got, limit := worstBurst(s.sent, rate), max(int(rate/8/500), 2*sizes[0]); got > limit {
							t.Errorf("burst of %d bytes, over %d", got, limit)
						}
					})
				}
			}
		}
	}
}

func TestPacketsPerSecond(t *testing.T) {
	for _, pps := range []int64{10, 900, 3000, 100_000} {
		limit := shaper.Rate{BitsPerSecond: 1000 * mbit, PacketsPerSecond: pps}
		for _, rates := range [][2]shaper.Rate{{limit, {}}, {{}, limit}} {
			s := newSim(t, rates[0])
			s.late, s.now = jitter(ms/2), time.Hour
			s.plain(s.NewDestination(0, rates[1])).flood(100)
			span := max(time.Second, 1000*time.Second/time.Duration(pps))
			near(t, "packets", s.run(span), int(span.Seconds()*float64(pps)), 0.5)
			if got, most := worstBurst(s.sent, pps*800), 100*max(2, int(pps/500)); got > most {
				t.Errorf("%d packets/s: burst of %d bytes, over %d", pps, got, most)
			}
		}
	}
}

func TestDestinationsKeepTheirRatesTogether(t *testing.T) {
	s := newSim(t, bits(500*mbit))
	s.late = jitter(ms / 2)
	rates := []int64{mbit, 11 * mbit, 13 * mbit, 40 * mbit, 100 * mbit}
	for _, rate := range rates {
		s.plain(s.NewDestination(0, bits(rate))).flood(1514)
	}
	s.run(4 * time.Second)
	for i, rate := range rates {
		near(t, "bytes", s.sources[i].bytes, int(rate/2), 1)
	}
}

func TestWakeUpsAreBatched(t *testing.T) {
	for _, rate := range []int64{20 * mbit, 50 * mbit, 500 * mbit} {
		s := newSim(t, bits(rate))
		s.plain(s.dest()).flood(1514)
		if s.run(time.Second); s.wakes < 650 || s.wakes > 1000 {
			t.Errorf("%d bit/s: %d wake-ups a second", rate, s.wakes)
		}
	}
}

func TestALongerBatchKeepsTheRate(t *testing.T) {
	for _, rate := range []int64{mbit, 10 * mbit, 50 * mbit, 500 * mbit} {
		for _, span := range []time.Duration{2 * ms, 5 * ms} {
			s := newSim(t, shaper.Rate{})
			s.late = jitter(ms / 2)
			d := s.NewDestination(0, bits(rate))
			d.SetBatch(span)
			s.plain(d).flood(1514)
			s.run(4 * time.Second)
			near(t, "bytes", s.sources[0].bytes, int(rate/2), 1)
			// A batch falls short of its span by up to a packet.
			cost := time.Duration(1514 * 8 * int64(time.Second) / rate)
			if most := int(4 * time.Second / max(cost, span-cost)); s.wakes > most+2 {
				t.Errorf("%d bit/s in batches of %v: %d wake-ups, over %d", rate, span, s.wakes, most)
			}
			if got, most := worstBurst(s.sent, rate), max(2*1514, int((span+ms).Seconds()*float64(rate)/8)); got > most {
				t.Errorf("%d bit/s in batches of %v: burst of %d bytes, over %d", rate, span, got, most)
			}
		}
	}
}

func TestSetRateRepricesThePresentWait(t *testing.T) {
	for _, ofLink := range []bool{true, false} {
		s := newSim(t, shaper.Rate{})
		d := s.dest()
		setRate := d.SetRate
		if ofLink {
			setRate = s.SetRate
		}
		setRate(0, bits(8000))
		s.plain(d).push(10, 1000)
		s.run(500 * ms)
		want(t, "wake", s.Wake(s.now), time.Second)
		setRate(s.now, bits(80_000))
		want(t, "wake at ten times the rate", s.Wake(s.now), 550*ms)
		setRate(s.now, shaper.Rate{})
		want(t, "packets with no limit", s.run(0), 9)
	}
}

func TestFrequentSetRateGrantsNothing(t *testing.T) {
	s := newSim(t, bits(10*mbit))
	s.plain(s.dest()).flood(1250)
	for i := range int64(4000) {
		s.SetRate(s.now, bits(10*mbit+i%2))
		s.run(ms / 4)
	}
	near(t, "packets", len(s.sent), 1000, 0.5)
}

func TestNothingWaitingNeedsNoWakeUp(t *testing.T) {
	s := newSim(t, bits(mbit))
	f := s.under(s.controller(bucket(5, 5, 0, ms)), s.NewDestination(0, bits(8000))).push(5, 1000)
	s.run(100 * ms)
	f.Idle(s.now)
	want(t, "wake", s.Wake(s.now), shaper.Never)
}

func TestSentWithNoOpenPacketChargesTheLink(t *testing.T) {
	s := newSim(t, bits(8000))
	s.Sent(0, shaper.Cost{WireBytes: 1000})
	s.plain(s.dest()).push(1, 100)
	want(t, "wake", s.Wake(0), time.Second)
}

func TestABatchThatWasHeldUpMakesNoBurst(t *testing.T) {
	const rate, size = 100 * mbit, 1250
	s := shaper.New(bits(rate))
	f := s.NewFlow(s.NewDestination(0, shaper.Rate{}), shaper.FlowOptions{})
	f.Ready(0, 0)
	var sent []sentPacket
	for now, turn := time.Second, 0; turn < 100; now, turn = s.Wake(now), turn+1 {
		n := 0
		for ; s.Next(now) != nil; n++ {
			f.Took(size)
			s.Sent(now, shaper.Cost{WireBytes: size})
		}
		now += time.Duration(turn%4) * ms
		s.Left(now, n*size)
		for range n {
			sent = append(sent, sentPacket{at: now, size: size})
		}
	}
	if worst := worstBurst(sent, rate); worst > rate/8/500 {
		t.Errorf("a burst of %d bytes", worst)
	}
}
