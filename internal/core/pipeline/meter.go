package pipeline

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
)

// A meter counts traffic, and turns the counts into rates at each sweep.
type meter struct {
	status.Traffic
	offeredSamples, offeredBytes, sentSamples, sentBytes uint64 // at the last sweep
	live                                                 bool   // a stream counts on it
}

func (m *meter) sweep(elapsed time.Duration) {
	perSecond := func(count uint64, before *uint64) float64 {
		rate := float64(count-*before) / elapsed.Seconds()
		*before = count
		return rate
	}
	m.OfferedHz = perSecond(m.OfferedSamples, &m.offeredSamples)
	m.SentHz = perSecond(m.SentSamples, &m.sentSamples)
	m.OfferedBitRate = 8 * perSecond(m.OfferedBytes, &m.offeredBytes)
	m.SentBitRate = 8 * perSecond(m.SentBytes, &m.sentBytes)
}

// A topic holds the counts that outlive the writers of one name.
type topic struct {
	name, typeName string // DDS names; empty for the writers that are not named
	meter          meter
	subscribers    map[netip.Addr]*meter
	lastUsed       time.Duration // the last sweep at which it had a writer
}

func (p *Pipeline) topic(name string) *topic {
	t := p.topics[name]
	if t == nil {
		t = &topic{name: name}
		p.topics[name] = t
	}
	return t
}

// meters are those that one stream counts on. The topic's comes first.
type meters [4]*meter

func (p *Pipeline) metersOf(w *writer, d *destination) meters {
	t := w.topic
	if t.subscribers[d.addr] == nil {
		if t.subscribers == nil {
			t.subscribers = map[netip.Addr]*meter{}
		}
		t.subscribers[d.addr] = &meter{}
	}
	return meters{&t.meter, t.subscribers[d.addr], &d.meter, &p.meter}
}

// offered counts a sample. The topic counts it only if it is new, so that its
// frequency is the publisher's however many subscribers there are.
func (ms *meters) offered(bytes int, isNew bool) {
	for i, m := range ms {
		if m.OfferedBytes += uint64(bytes); i > 0 || isNew {
			m.OfferedSamples++
		}
	}
}

func (ms *meters) sentSample(isNew bool) {
	for i, m := range ms {
		if i > 0 || isNew {
			m.SentSamples++
		}
	}
}

func (ms *meters) sentBytes(packets, bytes int) {
	for _, m := range ms {
		m.SentPackets += uint64(packets)
		m.SentBytes += uint64(bytes)
	}
}

func (ms *meters) repaired() {
	for _, m := range ms {
		m.RepairPackets++
	}
}

func (ms *meters) uncut() {
	for _, m := range ms {
		m.Uncut++
	}
}

// A reason picks the counter for one kind of drop.
type reason func(*status.Drops) *uint64

func reasonSuperseded(d *status.Drops) *uint64 { return &d.Superseded }
func reasonKeepLatest(d *status.Drops) *uint64 { return &d.KeepLatest }
func reasonMaxAge(d *status.Drops) *uint64     { return &d.MaxAge }
func reasonMaxHz(d *status.Drops) *uint64      { return &d.MaxHz }
func reasonEveryNth(d *status.Drops) *uint64   { return &d.EveryNth }
func reasonUnpolled(d *status.Drops) *uint64   { return &d.Unpolled }
func reasonMemory(d *status.Drops) *uint64     { return &d.Memory }
func reasonIncomplete(d *status.Drops) *uint64 { return &d.Incomplete }
func reasonDuplicate(d *status.Drops) *uint64  { return &d.Duplicate }
func reasonMalformed(d *status.Drops) *uint64  { return &d.Malformed }
func reasonUnmatched(d *status.Drops) *uint64  { return &d.Unmatched }
func reasonLimit(d *status.Drops) *uint64      { return &d.Limit }

func (ms *meters) dropped(why reason) {
	for _, m := range ms {
		*why(&m.Drops)++
	}
}

// rises reports whether n is above *highest, and then raises that.
func rises(highest *int64, n int64) bool {
	if n <= *highest {
		return false
	}
	*highest = n
	return true
}
