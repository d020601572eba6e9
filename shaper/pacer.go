package shaper

import "time"

// Rate limits a link or a destination. A field that is 0 (or less) sets no limit.
type Rate struct{ BitsPerSecond, PacketsPerSecond int64 }

const (
	maxBurst   = 2 * time.Millisecond   // of the rate, or two packets if that is more
	batchDelay = time.Millisecond       // the longest that a wake-up is put off to serve more packets
	lateTimer  = 750 * time.Microsecond // how late a wake-up may then be at no cost in rate

	fullPacket = 1514    // bytes in a full Ethernet frame
	hugePacket = 1 << 30 // sizes are clamped to this, which keeps the arithmetic in range
)

// A meter spaces out units, bits or packets, by the generic cell rate algorithm.
type meter struct {
	rate    int64         // units a second
	largest int64         // units in the largest packet to expect
	credit  time.Duration // how far paid may trail the clock
	delay   time.Duration // how far past paid a wake-up may be put off
	batch   time.Duration // if longer than the usual, how much of the rate one wake-up serves
	paid    time.Duration // when all that was sent is paid for, and the next packet may go
	residue uint64        // the part of a nanosecond, in 1/rate, that paid lacks
}

func (m *meter) setRate(now time.Duration, rate, largest int64) {
	switch {
	case rate == m.rate:
		return
	case rate <= 0:
		*m = meter{batch: m.batch}
		return
	case m.rate > 0 && m.paid > now: // what is still owed is paid at the new rate
		m.paid = satAdd(now, time.Duration(satScale(int64(m.paid-now), m.rate, rate)))
	}
	m.rate, m.residue = rate, 0
	m.expect(max(m.largest, largest))
}

// expect leaves room in the burst for a last packet of this size, since a
// packet's size is known only once it has been let go.
func (m *meter) expect(units int64) {
	m.largest = units
	m.credit = max(maxBurst/2, maxBurst-time.Duration(units*int64(time.Second)/m.rate)) - 1
}

func (m *meter) spend(now time.Duration, units int64) {
	if m.rate == 0 {
		return
	}
	total := uint64(units)*uint64(time.Second) + m.residue
	cost := time.Duration(total / uint64(m.rate))
	m.residue = total % uint64(m.rate)
	if units > m.largest && cost < maxBurst { // beside a longer packet, the whole burst counts as the second of two
		m.expect(units)
	}
	credit := max(m.credit, cost-1)
	m.delay = 0
	if cost < batchDelay {
		m.delay = min(batchDelay, m.credit-lateTimer)
	}
	if delay := m.batch - cost; delay > m.delay {
		m.delay, credit = delay, max(credit, delay+lateTimer)
	}
	m.paid = satAdd(max(m.paid, now-credit), cost)
}

// left makes sure that units, already spent, are paid for as if spent at now.
func (m *meter) left(now time.Duration, units int64) {
	if m.rate > 0 {
		cost := time.Duration(satScale(units, int64(time.Second), m.rate))
		m.paid = max(m.paid, min(satAdd(now-m.credit, cost), satAdd(now, maxBurst-m.credit)))
	}
}

// A pacer holds packets to a Rate.
type pacer struct{ bits, packets meter }

func (p *pacer) setRate(now time.Duration, r Rate) {
	p.bits.setRate(now, r.BitsPerSecond, 8*fullPacket)
	p.packets.setRate(now, r.PacketsPerSecond, 1)
}

func (p *pacer) limited() bool { return p.bits.rate > 0 || p.packets.rate > 0 }

func (p *pacer) spend(now time.Duration, bytes int64) {
	p.bits.spend(now, 8*bytes)
	p.packets.spend(now, 1)
}

// due returns when the next packet may go.
func (p *pacer) due() time.Duration { return max(p.bits.paid, p.packets.paid) }

// alarm returns when to come back for it.
func (p *pacer) alarm() time.Duration {
	if p.bits.paid >= p.packets.paid {
		return satAdd(p.bits.paid, p.bits.delay)
	}
	return satAdd(p.packets.paid, p.packets.delay)
}
