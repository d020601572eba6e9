package shaper_test

import (
	"math"
	"slices"
	"time"
)

// The published laws that the estimator is raced against, in compact models. Each
// was made for a transport that acknowledges every packet. Here it has what
// shaperd has: a probe each tick, whose answer vouches for the bytes before it.

// feedback is what the models share. Sizes are in bytes, and times in seconds.
type feedback struct {
	fixed
	react        func(answer)
	window, pace float64

	sent, vouched float64
	asked         []question
	waited        bool
	answeredAt    float64
	rtt           float64 // smoothed
	rtts          recent
}

type question struct {
	at                  time.Duration
	sent                float64
	vouched, answeredAt float64 // as they stood then
	waited              bool
}

type answer struct {
	now, rtt     float64
	out          float64 // the way out, by the peer's clock
	bytes        float64
	rate         float64 // of delivery, over the round trip
	lost, waited bool
}

// recent is a series that keeps its last ten seconds.
type recent []struct{ at, value float64 }

func (r *recent) add(at, value float64) {
	for *r = append(*r, recent{{at, value}}...); (*r)[0].at < at-10; {
		*r = (*r)[1:]
	}
}

func (r recent) span(since float64) (least, most float64) {
	least = math.Inf(1)
	for i := len(r) - 1; i >= 0 && (i == len(r)-1 || r[i].at >= since); i-- {
		least, most = min(least, r[i].value), max(most, r[i].value)
	}
	return least, most
}

func newFeedback() *feedback { return &feedback{window: 10 * simPacket, pace: 100 * simMbit / 8} }

func (f *feedback) Sent(bytes int) { f.sent += float64(bytes) }
func (f *feedback) Waiting()       { f.waited = true }

func (f *feedback) Advance(now time.Duration) bool {
	if f.sent == f.vouched {
		f.answeredAt = now.Seconds()
	}
	f.asked, f.waited = append(f.asked, question{now, f.sent, f.vouched, f.answeredAt, f.waited}), false
	return true
}

func (f *feedback) EchoAt(sent, there, received time.Duration) {
	i := slices.IndexFunc(f.asked, func(q question) bool { return q.at == sent })
	if i < 0 {
		return
	}
	q, now, rtt := f.asked[i], received.Seconds(), (received - sent).Seconds()
	a := answer{now, rtt, (there - sent).Seconds(), q.sent - f.vouched, (q.sent - q.vouched) / (now - q.answeredAt), i > 0, q.waited}
	if f.rtt == 0 {
		f.rtt = rtt
	}
	f.asked, f.vouched, f.answeredAt, f.rtt = f.asked[i+1:], q.sent, now, f.rtt+(rtt-f.rtt)/8
	f.rtts.add(now, rtt)
	f.react(a)
}

// Rate has the estimator's floor. The window gains a tick of sending, for the
// wait until the next probe.
func (f *feedback) Rate() int64 {
	const floor = 250_000
	if f.sent-f.vouched >= f.window*(1+0.01/max(f.rtt, 0.01)) {
		return floor
	}
	return max(int64(8*f.pace), floor)
}

// scream is SCReAM v2's reference window, with no ECN. Its delay target rises
// toward the delay that it meets while there is loss.
func scream() law {
	f := newFeedback()
	reference, inflection, target := f.window, 1.0, 0.06
	var delay, congestedAt, lostAt float64
	var flights, outs recent
	f.react = func(a answer) {
		outs.add(a.now, a.out)
		base, _ := outs.span(0)
		delay = min(a.out-base, delay+(a.out-base-delay)*min(0.01/f.rtt, 1)/4)
		if target = max(0.06, target*0.999); a.lost && delay > target/4 {
			lostAt = a.now
		}
		if lostAt > 0 && a.now-lostAt < 5 {
			target = min(max(target, 1.5*delay), 0.4)
		}
		cut := min(max(2*delay/target-1, 0), 1) / 2
		if lostAt == a.now {
			cut = 0.3
		}
		if cut > 0 && a.now-congestedAt >= f.rtt {
			if a.now-congestedAt > 10*f.rtt {
				inflection = reference
			}
			reference, congestedAt = max(reference*(1-cut), 2*simPacket), a.now
		}
		off := 4 * (reference - inflection) / inflection
		near := min(max(off*off, 0.1), 1)
		calm := min((a.now-congestedAt)/(100*max(f.rtt, 0.025)), 1)
		growth := a.bytes * simPacket / reference * min(f.rtt/0.025, 1) * near * (1 + 0.02*reference/simPacket*calm)
		flights.add(a.now, f.sent-f.vouched+a.bytes)
		if _, flight := flights.span(a.now - 2*f.rtt); reference+growth <= simPacket+2*flight {
			reference += growth
		}
		f.window, f.pace = 1.5*reference, 1.5*reference/f.rtt
	}
	return f
}

// copa steers to a rate of 1/(δ × queueing delay) packets a second, and lowers δ
// while the queue never empties.
func copa() law {
	f := newFeedback()
	boldness, velocity, starting := 2.0, 1.0, true // boldness is 1/δ
	var roundAt, before, direction, rounds, cutAt float64
	f.react = func(a answer) {
		base, _ := f.rtts.span(0)
		standing, _ := f.rtts.span(a.now - f.rtt/2)
		least, most := f.rtts.span(a.now - 5*f.rtt)
		way := 1.0
		if f.window/standing*(standing-base) > boldness*simPacket {
			way, starting = -1, false
		}
		if way != direction {
			velocity = 1
		}
		switch {
		case way > 0 && !a.waited:
		case starting:
			f.window += a.bytes
		default:
			f.window = max(f.window+way*min(velocity*boldness*simPacket/f.window, 1)*a.bytes, 2*simPacket)
		}
		if least-base <= 0.1*(most-base) {
			boldness = 2
		} else if a.lost && a.now-cutAt > f.rtt {
			boldness, cutAt = max(boldness/2, 2), a.now
		}
		if a.now-roundAt >= f.rtt {
			if moved := math.Copysign(1, f.window-before); moved != direction {
				direction, rounds, velocity = moved, 0, 1
			} else if rounds++; rounds >= 3 {
				velocity = min(2*velocity, f.window/simPacket)
			}
			roundAt, before, boldness = a.now, f.window, boldness+1
		}
		f.pace = 2 * f.window / standing
	}
	return f
}

// bbr is version 1: it paces at the best delivery rate of ten round trips, in a
// cycle of gains, and keeps twice the path's bytes in flight at most.
func bbr() law {
	f := newFeedback()
	gains := [...]float64{1.25, 0.75, 1, 1, 1, 1, 1, 1}
	var rates recent
	var rate, full, flat, roundAt, baseAt float64
	base, phase, draining := math.Inf(1), 0, true
	f.react = func(a answer) {
		if a.waited || a.rate > rate {
			rates.add(a.now, a.rate)
			_, rate = rates.span(a.now - 10*f.rtt)
		}
		if a.rtt <= base || a.now-baseAt > 10.2+f.rtt {
			base, _ = f.rtts.span(a.now - 0.2)
			baseAt = a.now
		}
		if flat < 3 && a.now-roundAt >= f.rtt && a.waited {
			if roundAt, flat = a.now, flat+1; rate >= 1.25*full {
				full, flat = rate, 0
			}
		} else if flat >= 3 && a.now-roundAt >= max(base, 0.01) {
			roundAt, phase = a.now, phase+1
		}
		gain, cover := gains[phase%len(gains)], 2.0
		if flat < 3 {
			gain, cover = 2.89, 2.89
		} else if draining = draining && f.sent-f.vouched > rate*(base+0.01); draining {
			gain = 1 / 2.89
		}
		if rate > 0 {
			f.window, f.pace = max(cover*rate*base, 4*simPacket), gain*rate
		}
		if a.now-baseAt > 10 {
			f.window = 4 * simPacket
		}
	}
	return f
}
