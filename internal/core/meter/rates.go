package meter

import (
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
)

// Fast DDS may ask its readers for an acknowledgement only this often.
const slowestAck = 3 * time.Second

// A meter is a set of counts, and the rates that follow from them.
type meter struct {
	status.Traffic
	users  int
	before [9]uint64     // the counts behind the rates, at the last sweep
	busy   time.Duration // for how much longer it is not idle

	acked uint64 // at the last sweep
	// The time since that count last rose, and between then and the rise before.
	sinceAck, ackSpan time.Duration
}

func (m *meter) sweep(elapsed time.Duration) {
	if m.busy = max(m.busy-elapsed, 0); m.moved() {
		m.busy = idleAfter
	}
	d, e := &m.Drops, &m.PerSecond
	counts := [...]uint64{
		m.OfferedBytes, m.SentSamples, m.OfferedSamples, m.SentBytes, m.RepairPackets, m.CopyPackets,
		d.Superseded + d.KeepLatest + d.MaxAge, d.MaxHz + d.EveryNth + d.Unpolled, faults(d),
	}
	for i, rate := range [...]*float64{
		&m.OfferedBitRate, &m.SentHz, &m.OfferedHz, &m.SentBitRate, &e.Repairs, &e.Copies,
		&e.Shed, &e.Filtered, &e.Faults,
	} {
		*rate = float64(counts[i]-m.before[i]) / elapsed.Seconds()
	}
	m.before, m.OfferedBitRate, m.SentBitRate = counts, 8*m.OfferedBitRate, 8*m.SentBitRate
	m.sweepAcks(elapsed)
}

// moved reports whether a sample has come or left since the last sweep.
func (m *meter) moved() bool { return m.OfferedBytes != m.before[0] || m.SentSamples != m.before[1] }

func (m *meter) idle() bool { return m.busy == 0 && !m.moved() }

// acknowledge counts samples. After a pause their rate does not wait for the sweep,
// since 0 would say that readers who were asked have not answered.
func (m *meter) acknowledge(samples int64) {
	if m.AcknowledgedSamples += uint64(samples); m.PerSecond.Acknowledged == 0 {
		m.PerSecond.Acknowledged = float64(samples) / (m.sinceAck + time.Second).Seconds()
	}
}

// sweepAcks spreads each acknowledgement over the time since the one before, and
// lets that rate stand until the next is overdue.
func (m *meter) sweepAcks(elapsed time.Duration) {
	rate := &m.PerSecond.Acknowledged
	switch m.sinceAck += elapsed; {
	case m.AcknowledgedSamples > m.acked:
		m.ackSpan, m.sinceAck = m.sinceAck, 0
		*rate, m.acked = float64(m.AcknowledgedSamples-m.acked)/m.ackSpan.Seconds(), m.AcknowledgedSamples
	case m.sinceAck > min(m.ackSpan, slowestAck)+elapsed/2, m.SentHz == 0:
		if *rate = 0; m.SentHz == 0 {
			m.sinceAck = 0
		}
	}
}

func faults(d *status.Drops) uint64 { return d.Memory + d.Limit + d.Overrun + d.Send }

// portFaults is the rate of the drops that a port counts. Asking for those takes
// system calls, so it is measured between reports, and not at each sweep.
type portFaults struct {
	count     uint64
	at        time.Duration
	perSecond float64
}

func (p *portFaults) rate(now time.Duration, count uint64) float64 {
	switch elapsed := now - p.at; {
	case elapsed > time.Minute || count < p.count: // too long ago to say how things are now
		*p = portFaults{count, now, 0}
	case elapsed >= time.Second:
		*p = portFaults{count, now, float64(count-p.count) / elapsed.Seconds()}
	}
	return p.perSecond
}
