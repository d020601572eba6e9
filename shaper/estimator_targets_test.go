package shaper_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/support/radio"
)

const filmFor = 15 * time.Second

func modem() radio.Link {
	link := radio.Uplink(radio.Config{Rate: 20 * simMbit, Delay: 20 * ms})
	link.Down.Rate = 10 * simMbit
	return link
}

// doesNoHarm plays a scene with no shaper and with the estimator.
func doesNoHarm(t *testing.T, name string, play func(law) (*world, *robot)) {
	t.Helper()
	w, plain := play(fixed(0))
	_, shaped := play(automatic())
	stale, want := p95(shaped.images, shaped.begun, w.now), p95(plain.images, plain.begun, w.now)*12/10
	t.Logf("%s: %d of %d images, staleness %v of %v allowed", name, len(shaped.images), len(plain.images), stale, want)
	if 100*len(shaped.images) < 98*len(plain.images) || stale > want {
		t.Errorf("%s: harm done", name)
	}
}

func TestALoadThatFitsIsLeftAloneBesideOtherTraffic(t *testing.T) {
	for name, other := range map[string]func(*world){
		"nothing":  func(*world) {},
		"upload":   func(w *world) { w.cubic(w.up, w.down) },
		"download": func(w *world) { w.cubic(w.down, w.up) },
		"inbound":  func(w *world) { w.flood(w.down, 15*simMbit) },
	} {
		for _, otherFirst := range []bool{false, true} {
			doesNoHarm(t, fmt.Sprint(name, ", first ", otherFirst), func(l law) (w *world, r *robot) {
				w = newWorld(modem(), 1)
				steps := []func(){func() { r = w.add(l, 25_000, 30) }, func() { other(w) }}
				if otherFirst {
					slices.Reverse(steps)
				}
				steps[0]()
				w.run(2 * time.Second)
				steps[1]()
				w.run(filmFor)
				return w, r
			})
		}
	}
}

func TestALoadThatFitsIsLeftAloneOnLTE(t *testing.T) {
	for seed := uint64(1); seed <= 4; seed++ {
		doesNoHarm(t, fmt.Sprint("seed ", seed), func(l law) (*world, *robot) {
			w := newWorld(radio.Cellular(radio.LTE(seed, 6*simMbit, 2*filmFor)), seed)
			r := w.add(l, 20_000, 10)
			w.run(2 * filmFor)
			return w, r
		})
	}
}

func TestALoadThatFitsIsLeftAloneOnAFarOrJitteryLink(t *testing.T) {
	for _, rate := range []int64{2 * simMbit, 30 * simMbit} {
		for _, up := range []radio.Config{
			{Delay: 3 * ms, Jitter: 10 * ms}, {Delay: 25 * ms, Jitter: 10 * ms}, {Delay: 100 * ms}, {Delay: 100 * ms, Jitter: 10 * ms}, {Delay: 300 * ms, Jitter: 3 * ms},
		} {
			for hz, share := range map[float64]float64{10: 0.3, 30: 0.8, 250: 0.8} {
				doesNoHarm(t, fmt.Sprint(rate, " bit/s, ", up.Delay, "+", up.Jitter, ", ", hz, " Hz"), func(l law) (*world, *robot) {
					up.Rate = rate
					w := newWorld(radio.Uplink(up), 1)
					r := w.add(l, int(share*float64(rate)/8/hz), hz)
					w.run(8 * time.Second)
					return w, r
				})
			}
		}
	}
}

// In each fade the load falls over 300 kB behind, which a modem's buffer holds.
func TestALoadThatFitsIsCarriedThroughAFade(t *testing.T) {
	for _, fade := range []struct {
		rate  int64
		lasts time.Duration
	}{{1_200_000, 5 * time.Second}, {500_000, 2500 * ms}, {100_000, 1800 * ms}} {
		doesNoHarm(t, fmt.Sprintf("%+v", fade), func(l law) (*world, *robot) {
			w := newWorld(radio.Cellular(radio.LTE(3, 8*simMbit, filmFor)), 1)
			r := w.add(l, 20_000, 10)
			w.run(6 * time.Second)
			w.up.Set(w.now, radio.Config{Rate: fade.rate, Delay: w.link.Up.Delay})
			w.run(fade.lasts)
			w.up.Set(w.now, w.link.Up)
			w.run(filmFor)
			return w, r
		})
	}
}

func TestALoadThatFitsIsLeftAloneBesideTCPInASmallBuffer(t *testing.T) {
	for _, size := range []int{15_000, 27_000} {
		doesNoHarm(t, fmt.Sprint(size, " bytes"), func(l law) (*world, *robot) {
			w := newWorld(radio.Uplink(radio.Config{Rate: 20 * simMbit, Delay: 20 * ms, Buffer: 200_000}), 1)
			w.cubic(w.up, w.down)
			w.run(2 * time.Second)
			r := w.add(l, size, 30)
			w.run(2 * filmFor)
			return w, r
		})
	}
}

func TestOverloadOnLTE(t *testing.T) {
	for seed := uint64(1); seed <= 4; seed++ {
		w := newWorld(radio.Cellular(radio.LTE(seed, 6*simMbit, 2*filmFor)), seed)
		r := w.add(automatic(), 40_000, 30)
		w.run(2 * filmFor)
		use := radio.Use(r.images, w.link.Up, 0, w.now)
		images, poses := radio.Staleness(r.images, 0, w.now).Percentile(50), radio.Staleness(r.poses, 0, w.now).Percentile(80)
		if use < 0.8 || images > 250*ms || poses > 120*ms {
			t.Errorf("seed %d: use %.2f, staleness p50 of images %v, p80 of odometry %v", seed, use, images, poses)
		}
	}
}

// The rate changes several times before a probe is answered.
func TestOverloadOnFarLTE(t *testing.T) {
	for delay, least := range map[time.Duration]float64{100 * ms: 0.87, 300 * ms: 0.75} {
		const seeds = 4
		var use float64
		for seed := uint64(11); seed < 11+seeds; seed++ {
			w := newWorld(radio.Uplink(radio.Config{Trace: radio.LTE(seed, 6*simMbit, 2*filmFor), Delay: delay}), seed)
			r := w.add(automatic(), 40_000, 60)
			w.run(2 * filmFor)
			use += radio.Use(r.images, w.link.Up, 0, w.now-delay) / seeds
			if queue := radio.Staleness(r.poses, 0, w.now).Percentile(50) - delay; queue > 100*ms+delay {
				t.Errorf("delay %v, seed %d: odometry's median wait is %v", delay, seed, queue)
			}
		}
		if use < least {
			t.Errorf("delay %v: use %.2f, want %.2f", delay, use, least)
		}
	}
}

// Jitter must pass neither for a slower link, nor for a base that has fallen, nor for a rival.
func TestOverloadBeginsWellOnAFarLinkWithJitter(t *testing.T) {
	const delay, seeds = 100 * ms, 4
	for _, rate := range []int64{2 * simMbit, 20 * simMbit} {
		for _, traced := range []bool{false, true} {
			carried := func(l func() law) (bytes int) {
				for seed := uint64(31); seed < 31+seeds; seed++ {
					up := radio.Config{Rate: rate, Delay: delay, Jitter: 10 * ms}
					if traced {
						up.Rate, up.Trace = 0, radio.LTE(seed, rate, filmFor)
					}
					w := newWorld(radio.Uplink(up), seed)
					r := w.add(l(), int(3*rate/8/60), 60)
					w.run(4*time.Second + delay)
					bytes += r.carried
				}
				return bytes
			}
			if got, plain := carried(func() law { return automatic() }), carried(func() law { return fixed(0) }); 100*got < 85*plain {
				t.Errorf("%d bit/s, traced %t: %d bytes in the first 4 s, and %d with no shaper", rate, traced, got, plain)
			}
		}
	}
}

func TestOverloadSharesWithTCP(t *testing.T) {
	for _, delay := range []time.Duration{ms, 20 * ms} {
		w := newWorld(radio.Uplink(radio.Config{Rate: 20 * simMbit, Delay: delay}), 1)
		r := w.add(automatic(), 100_000, 30)
		w.run(2 * time.Second)
		carried, from := w.cubic(w.up, w.down), w.now
		w.run(2 * filmFor)
		ours, theirs := radio.Use(r.images, w.link.Up, from, w.now), float64(*carried)/float64(w.link.Up.Capacity(from, w.now))
		if ours < 0.4 || theirs < 0.25 {
			t.Errorf("delay %v: shares are %.2f for us and %.2f for TCP", delay, ours, theirs)
		}
	}
}

func TestABottleneckThatOnlyDropsIsFound(t *testing.T) {
	for name, c := range map[string]struct {
		up   radio.Config
		size int
		hz   float64
	}{
		"shallow buffer":             {radio.Config{Rate: 100 * simMbit, Buffer: 64_000}, 197_000, 15},
		"shallow buffer, overloaded": {radio.Config{Rate: 20 * simMbit, Buffer: 10_000}, 200_000, 30},
		"shallow buffer, fast":       {radio.Config{Rate: 40 * simMbit, Buffer: 20_000}, 325_000, 20},
		"policer, fast":              {radio.Config{Policer: radio.Policer{Rate: 40 * simMbit, Burst: 30_000}}, 325_000, 20},
		"policer":                    {radio.Config{Policer: radio.Policer{Rate: 10 * simMbit, Burst: 30_000}}, 100_000, 10},
		"policer, overloaded":        {radio.Config{Policer: radio.Policer{Rate: 10 * simMbit, Burst: 100_000}}, 100_000, 30},
	} {
		for _, c.up.Delay = range []time.Duration{ms, 20 * ms} {
			delivered := func(l law) int {
				w := newWorld(radio.Uplink(c.up), 1)
				r := w.add(l, c.size, c.hz)
				w.run(5 * time.Second)
				r.images = nil
				w.run(filmFor)
				return len(r.images)
			}
			if got, want := delivered(automatic()), delivered(fixed(c.up.MeanRate()*95/100)); 100*got < 85*want {
				t.Errorf("%s, delay %v: %d images, and %d at the right rate", name, c.up.Delay, got, want)
			}
		}
	}
}

// It drops even the canaries of a trial at the usual pace.
func TestASlowPolicerIsFound(t *testing.T) {
	w := newWorld(radio.Uplink(radio.Config{Policer: radio.Policer{Rate: simMbit, Burst: 30_000}, Delay: 20 * ms}), 1)
	r := w.add(automatic(), 10_000, 20)
	w.run(5 * time.Second)
	r.images = nil
	w.run(2 * filmFor)
	if use := float64(8*len(r.images)*r.camera.Size) / (2 * filmFor.Seconds() * simMbit); use < 0.5 {
		t.Errorf("%.2f of the link became whole images", use)
	}
}

func TestAFairQueueIsFound(t *testing.T) {
	for _, rate := range []int64{3 * simMbit, 10 * simMbit, 50 * simMbit} {
		for _, delay := range []time.Duration{ms, 20 * ms} {
			delivered := func(l law) int {
				w := newWorld(radio.Uplink(radio.Config{Delay: delay, Jitter: delay / 40}), 1)
				w.queueFairly(float64(rate))
				r := w.add(l, int(rate/100), 30)
				w.run(5 * time.Second)
				r.images = nil
				w.run(filmFor)
				return len(r.images)
			}
			e := automatic()
			got, want := delivered(e), delivered(fixed(rate*95/100))
			if shown := float64(e.Capacity()) / float64(rate); 100*got < 85*want || shown < 0.85 || shown > 1.15 {
				t.Errorf("%d bit/s, delay %v: %d images, and %d at the right rate; shows %d bit/s", rate, delay, got, want, e.Capacity())
			}
		}
	}
}

func TestLossIsNotTakenForCongestion(t *testing.T) {
	for _, s := range radio.Scenarios() {
		up := s.Link.Up
		w, e := newWorld(s.Link, 1), automatic()
		r := w.add(e, 300_000, 30)
		w.run(time.Second + 12*up.Delay)
		r.carried = 0
		from := w.now
		w.run(filmFor)
		use := float64(r.carried) / float64(up.Capacity(from, w.now)) / (1 - up.Loss)
		if shown := float64(e.Capacity()) / float64(up.Rate); use < 0.9 || e.Delay() > 10*ms+up.Delay/4 || shown < 0.9 || shown > 1.1 {
			t.Errorf("%s: used %.2f with a queue of %v, and shows %d bit/s", s.Name, use, e.Delay(), e.Capacity())
		}
	}
}

// fleet starts overloaded robots one after another, and returns the bytes of images that each then gets across.
func fleet(w *world, robots int, apart time.Duration) (carried []int) {
	for range robots {
		w.add(automatic(), 200_000, 30)
		w.run(apart)
	}
	w.run(5 * time.Second)
	for _, r := range w.robots {
		r.carried, r.images = 0, nil
	}
	w.run(filmFor)
	for _, r := range w.robots {
		carried = append(carried, r.carried)
	}
	return carried
}

func TestThreeRobotsShareALink(t *testing.T) {
	for _, delay := range []time.Duration{2 * ms, 20 * ms} {
		for _, apart := range []time.Duration{0, 300 * ms, 1100 * ms, 2450 * ms} {
			shares := fleet(newWorld(radio.Uplink(radio.Config{Rate: 20 * simMbit, Delay: delay}), 1), 3, apart)
			if 10*slices.Max(shares) > 12*slices.Min(shares) {
				t.Errorf("delay %v, started %v apart: they carried %v bytes", delay, apart, shares)
			}
		}
	}
}

// The last of them never see the round trip without a full buffer in it.
func TestRobotsThatJoinAFullBufferSlowDown(t *testing.T) {
	for apart := 125 * ms; apart <= 500*ms; apart += 75 * ms {
		w := newWorld(radio.Uplink(radio.Config{Rate: 20 * simMbit, Delay: 20 * ms}), 1)
		fleet(w, 6, apart)
		var use float64
		for _, r := range w.robots {
			use += radio.Use(r.images, w.link.Up, w.now-filmFor, w.now)
		}
		if use < 0.5 {
			t.Errorf("started %v apart: %.2f of the link became whole images", apart, use)
		}
	}
}

// No queue has stood yet, so no rate is known at which to send what has gathered.
func TestAnEarlyOutageOverflowsNothingAndIsSoonOver(t *testing.T) {
	for _, at := range []time.Duration{100 * ms, 300 * ms, 1500 * ms} {
		for _, hold := range []bool{false, true} {
			const delay = 25 * ms
			out := radio.Outage{At: at, For: time.Second, Hold: hold}
			w := newWorld(radio.Uplink(radio.Config{Rate: 10 * simMbit, Delay: delay, Jitter: 2 * ms, Outage: out}), 1)
			r := w.add(automatic(), 60_000, 60)
			w.run(out.At + out.For + delay)
			r.carried = 0
			w.run(time.Second)
			if use, lost := float64(8*r.carried)/(10*simMbit), w.up.Stats(w.now).Overflowed; use < 0.75 || lost > 0 {
				t.Errorf("%+v: use %.2f in the next second, and %d packets overflowed", out, use, lost)
			}
		}
	}
}

// Hundreds of canaries would be on their way at once.
func TestAFarBottleneckThatOnlyDropsIsFound(t *testing.T) {
	for name, up := range map[string]radio.Config{
		"shallow buffer": {Rate: 10 * simMbit, Buffer: 10_000},
		"policer":        {Policer: radio.Policer{Rate: 10 * simMbit, Burst: 100_000}},
	} {
		for _, up.Delay = range []time.Duration{150 * ms, 300 * ms} {
			w := newWorld(radio.Uplink(up), 1)
			r := w.add(automatic(), 100_000, 60)
			w.run(2 * filmFor)
			if use := radio.Use(r.images, up, filmFor, w.now); use < 0.6 {
				t.Errorf("%s, delay %v: %.2f of the link became whole images", name, up.Delay, use)
			}
		}
	}
}

func TestABufferThatPlainDDSHasFilledIsEmptied(t *testing.T) {
	for _, rate := range []int64{2 * simMbit, 4 * simMbit, 20 * simMbit} {
		w := newWorld(radio.Uplink(radio.Config{Rate: rate, Delay: 40 * ms}), 1)
		r := w.add(fixed(0), int(rate/80), 30)
		w.run(5 * time.Second)
		r.law = automatic()
		full := time.Duration(radio.DefaultBuffer * 8 * int64(time.Second) / rate)
		w.run(2*time.Second + 4*full)
		from := w.now
		w.run(5 * time.Second)
		if stale := p95(r.poses, from, w.now); stale > 120*ms {
			t.Errorf("%d bit/s: odometry is %v stale", rate, stale)
		}
	}
}

// Without timestamps a full way back passes for a rival, beside which a share is kept.
func TestADownloadCostsLittleWithEchoesAlone(t *testing.T) {
	w := newWorld(modem(), 1)
	w.echoOnly = true
	r := w.add(automatic(), 25_000, 30)
	w.run(2 * time.Second)
	w.cubic(w.down, w.up)
	w.run(filmFor)
	if due := 30 * w.now.Seconds(); float64(len(r.images)) < 0.95*due {
		t.Errorf("%d of %.0f images", len(r.images), due)
	}
}
