package path

import "time"

// On a fast link the narrowest place is the reader's socket, which holds about
// ninety small packets where it held three large datagrams. It loses them in
// long runs, which a noisy radio does not, and repairing harder only makes that
// worse. So long runs slow the path down, though never to a radio's rate.
const (
	// LongRun is in packets. At 20% random loss, one run in 400,000 is so long.
	LongRun = 8

	// The range of rates, in bit/s, at which readers were seen to overflow.
	slowestReader     = 100e6
	firstReaderRate   = 2e9
	fastestReaderRate = 8e9
	// A slowing by a fifth is undone in about 6,000 clean packets, or 3 s.
	speedUpEvery     = 256 // packets, by 1%
	speedUpEachSweep = 10  // percent
)

// A readerPace is the rate that a destination's readers keep up with.
type readerPace struct {
	rate     int64 // bit/s; 0 until they have fallen behind
	slowedAt time.Duration
	sent     int
}

// Overflowed slows a path that lost a long run of what was sent at the given time.
func (p *Path) Overflowed(now, sentAt time.Duration) {
	r := &p.readers
	if sentAt < r.slowedAt+p.AnswerTime() {
		return // that was before the last slowing took effect
	}
	r.rate = max(lower(lower(r.rate, p.bestRate()), fastestReaderRate), slowestReader)
	r.rate, r.slowedAt = max(min(r.rate*4/5, firstReaderRate), slowestReader), now
	p.pace(now)
}

func (p *Path) speedUp(now time.Duration, percent int64) {
	r := &p.readers
	if r.rate == 0 {
		return
	}
	if r.rate += r.rate / 100 * percent; r.rate > fastestReaderRate {
		r.rate = 0
	}
	p.pace(now)
}
