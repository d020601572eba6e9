package shaper_test

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/shaper"
)

// A world is robots and other traffic on one radio, on a virtual clock.
type world struct {
	link     radio.Link
	up, down *radio.Channel[frame]
	robots   []*robot
	others   []func()
	now      time.Duration
	random   *rand.Rand
	// echoOnly says that the base answers no timestamp requests.
	echoOnly bool
	// flows, if set, are the queues of data and of probes in a router before the radio.
	flows *[2][]queued
}

// A frame is what happens when a packet arrives.
type frame func()

func newWorld(link radio.Link, seed uint64) *world {
	return &world{link: link, random: rand.New(rand.NewPCG(seed, 0)), up: radio.NewChannel[frame](link.Up, seed), down: radio.NewChannel[frame](link.Down, seed+1000)}
}

func (w *world) run(span time.Duration) {
	for end := w.now + span; w.now < end; w.now += simStep {
		for _, r := range w.robots {
			r.step(w)
		}
		for _, step := range w.others {
			step()
		}
		for _, c := range []*radio.Channel[frame]{w.up, w.down} {
			for arrive, _, ok := c.Receive(w.now); ok; arrive, _, ok = c.Receive(w.now) {
				arrive()
			}
		}
	}
}

type queued struct {
	size   int
	arrive frame
}

func (w *world) send(flow, size int, arrive frame) {
	const flowLimit = 100
	if w.flows == nil {
		w.up.Send(w.now, size, arrive)
	} else if len(w.flows[flow]) < flowLimit {
		w.flows[flow] = append(w.flows[flow], queued{size, arrive})
	}
}

// queueFairly adds a router in which data and probes take turns at a rate, in bit/s.
func (w *world) queueFairly(rate float64) {
	w.flows = new([2][]queued)
	var credit float64
	var turn int
	w.others = append(w.others, func() {
		credit = min(credit, 0) + rate/8*simStep.Seconds()
		for ; credit > 0 && len(w.flows[0])+len(w.flows[1]) > 0; turn = 1 - turn {
			if q := w.flows[turn]; len(q) > 0 {
				w.up.Send(w.now, q[0].size, q[0].arrive)
				w.flows[turn], credit = q[1:], credit-float64(q[0].size)
			}
		}
	})
}

// A law is what a robot needs of an estimator.
type law interface {
	Sent(bytes int)
	Waiting()
	Advance(now time.Duration) bool
	Canaries(now time.Duration) int
	CanaryEcho(sent, received time.Duration)
	Echo(sent, received time.Duration)
	EchoAt(sent, there, received time.Duration)
	Rate() int64
}

// A fixed law sends no probes. At 0 it is DDS with no shaper.
type fixed int64

func (fixed) Sent(int)                      {}
func (fixed) Waiting()                      {}
func (fixed) Advance(time.Duration) bool    { return false }
func (fixed) Canaries(time.Duration) int    { return 0 }
func (fixed) CanaryEcho(_, _ time.Duration) {}
func (fixed) Echo(_, _ time.Duration)       {}
func (fixed) EchoAt(_, _, _ time.Duration)  {}
func (f fixed) Rate() int64                 { return int64(f) }

func automatic() *shaper.Estimator { return shaper.NewEstimator(shaper.EstimatorOptions{Probe: true}) }

// A robot sends odometry ahead of a camera. As in the daemon, images wait out a
// burst, and only the newest is kept in lasting overload.
type robot struct {
	law
	camera           radio.Load
	begun, nextImage time.Duration
	nextTick         time.Duration
	waiting          []*image
	odometry         []time.Duration
	load             policy.Load
	credit           float64

	images, poses []radio.Delivery
	carried       int // bytes of images, whole or not
}

type image struct {
	written         time.Duration
	unsent, missing int
}

func (w *world) add(l law, size int, hz float64) *robot {
	phase := time.Duration(len(w.robots)) * 13 * simStep
	r := &robot{law: l, camera: radio.Load{Size: size, Hz: hz}, begun: w.now + phase, nextImage: w.now + phase + 52*ms}
	w.robots = append(w.robots, r)
	return r
}

func (r *robot) step(w *world) {
	r.write(w.now)
	rate := r.Rate()
	if rate == 0 {
		rate = 1000 * simMbit
	}
	perStep := float64(rate) / 8 * simStep.Seconds()
	for r.credit = min(r.credit+perStep, max(4*perStep, simPacket)); r.credit > 0 && len(r.odometry)+len(r.waiting) > 0; {
		size, arrive := r.next(w)
		r.credit -= float64(size)
		r.Sent(size)
		w.send(0, size, arrive)
	}
	for range r.Canaries(w.now) {
		sent := w.now
		w.ping(simPacket, func(time.Duration) { r.CanaryEcho(sent, w.now) })
	}
	if len(r.waiting) > 0 {
		r.Waiting()
	}
	if w.now < r.nextTick {
		return
	}
	r.nextTick = w.now + shaper.EstimatorTick + time.Duration(w.random.IntN(3))*simStep // timers are late
	if sent := w.now; r.Advance(sent) {
		w.ping(66, func(there time.Duration) {
			if w.echoOnly {
				r.Echo(sent, w.now)
			} else {
				r.EchoAt(sent, there, w.now)
			}
		})
	}
}

// ping sends a probe. The base's clock is an hour ahead, gains, and counts milliseconds.
func (w *world) ping(size int, answered func(there time.Duration)) {
	w.send(1, size, func() {
		there := (time.Hour + w.now + w.now/10_000).Truncate(ms)
		if !w.echoOnly {
			size = 66
		}
		w.down.Send(w.now, size, func() { answered(there) })
	})
}

func (r *robot) write(now time.Duration) {
	if (now-r.begun)%(20*ms) == 0 {
		r.odometry = append(r.odometry, now)
	}
	if now < r.nextImage {
		return
	}
	r.nextImage += time.Duration(float64(time.Second) / r.camera.Hz)
	var backlog int
	var waited time.Duration
	begun := 0
	if len(r.waiting) > 0 && r.waiting[0].unsent < r.camera.Size {
		begun = 1
	}
	if len(r.waiting) > begun {
		backlog, waited = (len(r.waiting)-1)*r.camera.Size+r.waiting[0].unsent, now-r.waiting[begun].written
	}
	if r.load = r.load.Arrival(now, backlog, waited); backlog > 0 && r.load.Overloaded() {
		r.waiting, r.load = r.waiting[:begun], r.load.Dropped(now)
	}
	r.waiting = append(r.waiting, &image{now, r.camera.Size, r.camera.Size})
}

func (r *robot) next(w *world) (size int, arrive frame) {
	if len(r.odometry) > 0 {
		written := r.odometry[0]
		r.odometry = r.odometry[1:]
		return 300, func() { r.poses = append(r.poses, radio.Delivery{Written: written, Arrived: w.now}) }
	}
	i := r.waiting[0]
	size = min(i.unsent, simPacket)
	if i.unsent -= size; i.unsent == 0 {
		r.waiting = r.waiting[1:]
	}
	return size, func() {
		r.carried += size
		if i.missing -= size; i.missing == 0 {
			r.images = append(r.images, radio.Delivery{Written: i.written, Arrived: w.now, Size: r.camera.Size})
		}
	}
}

// cubic starts a TCP transfer by RFC 9438, and returns its count of bytes delivered.
func (w *world) cubic(data, acks *radio.Channel[frame]) *int {
	var carried, sent, acked int
	var peak, reno float64
	var cut, heard time.Duration
	window := 10.0
	w.others = append(w.others, func() {
		if w.now-heard > time.Second {
			acked, heard = sent, w.now
		}
		for sent-acked < int(window) {
			sent++
			seq, at := sent, w.now
			acknowledged := func() {
				switch {
				case seq > acked+1 && at > cut:
					peak, window, cut = window, max(0.7*window, 2), w.now
					reno = window
				case peak == 0:
					window++
				default:
					reno += 0.53 / window
					goal := peak + 0.4*math.Pow((w.now-cut).Seconds()-math.Cbrt(peak*0.75), 3)
					window += min(max(goal, reno, window)-window, window/2) / window
				}
				acked, heard = max(acked, seq), w.now
			}
			data.Send(at, simPacket, func() {
				carried += simPacket
				acks.Send(w.now, 40, acknowledged)
			})
		}
	})
	return &carried
}

// flood sends at a steady rate, in bit/s, whatever becomes of it.
func (w *world) flood(c *radio.Channel[frame], rate float64) {
	var credit float64
	w.others = append(w.others, func() {
		for credit += rate / 8 * simStep.Seconds(); credit > 0; credit -= simPacket {
			c.Send(w.now, simPacket, func() {})
		}
	})
}

func p95(got []radio.Delivery, from, to time.Duration) time.Duration {
	return radio.Staleness(got, from, to).Percentile(95)
}
