package pipeline

import "time"

// On a fast link the narrowest place is the reader's socket, which holds about
// ninety small packets where it held three large datagrams. It loses them in
// long runs, which a noisy radio does not, and repairing harder only makes that
// worse. So long runs slow the destination down, though never to a radio's rate.
const (
	longRun           = 8 // packets; at 20% random loss, one run in 400,000
	slowestReader     = 100e6
	firstReaderRate   = 2e9
	fastestReaderRate = 8e9
	speedUpEvery      = 256 // packets, by 1%
	speedUpEachSweep  = 10  // percent
)

// A readerPace is the rate that a destination's readers keep up with.
type readerPace struct {
	rate     int64 // bit/s; 0 until they have fallen behind
	slowedAt time.Duration
	sent     int
}

// overflowed slows the destination that lost a long run of a delivery.
func (p *Pipeline) overflowed(now time.Duration, lost *delivery) {
	d := lost.stream.dest
	r := &d.readers
	if lost.finished < r.slowedAt+d.answerTime {
		return // that was before the last slowing took effect
	}
	r.rate = max(lowerRate(lowerRate(r.rate, p.bestRate(d)), fastestReaderRate), slowestReader)
	r.rate, r.slowedAt = max(min(r.rate*4/5, firstReaderRate), slowestReader), now
	p.paceDestination(now, d)
}

// sentReliably counts a packet whose loss would be reported, and lets the rate
// creep back up.
func (p *Pipeline) sentReliably(now time.Duration, d *destination) {
	d.loss.addSent()
	if d.readers.sent++; d.readers.sent%speedUpEvery == 0 {
		p.speedUp(now, d, 1)
	}
}

func (p *Pipeline) speedUp(now time.Duration, d *destination, percent int64) {
	r := &d.readers
	if r.rate == 0 {
		return
	}
	if r.rate += r.rate / 100 * percent; r.rate > fastestReaderRate {
		r.rate = 0
	}
	p.paceDestination(now, d)
}
