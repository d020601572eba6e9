package meter

import "github.com/shaperd/shaperd/internal/control/status"

// A Counter counts one stream's traffic.
type Counter struct {
	meters [4]*meter // the topic's, the subscriber's, the destination's and the link's
}

// Close ends the counter's use.
func (c *Counter) Close() {
	for _, m := range c.meters {
		if m != nil {
			m.users--
		}
	}
}

// Subscriber returns the counts of the stream's topic for its address.
func (c *Counter) Subscriber() status.Traffic { return c.meters[1].Traffic }

// Offered counts a sample that came. The topic counts it only if it is new, so
// that its frequency is the publisher's however many subscribers there are.
func (c *Counter) Offered(bytes int, isNew bool) {
	for i, m := range c.meters {
		if m.OfferedBytes += uint64(bytes); i > 0 || isNew {
			m.OfferedSamples++
		}
	}
}

// OfferedMore counts further bytes of a sample whose size was not known when it came.
func (c *Counter) OfferedMore(bytes int) {
	for _, m := range c.meters {
		m.OfferedBytes += uint64(bytes)
	}
}

// SentSample counts a sample that left, as Offered does.
func (c *Counter) SentSample(isNew bool) {
	for i, m := range c.meters {
		if i > 0 || isNew {
			m.SentSamples++
		}
	}
}

// Acknowledged counts samples that the stream's readers have acknowledged. The
// topic counts only the new ones, which no other stream's readers had.
func (c *Counter) Acknowledged(samples, news int64) {
	if samples == 0 {
		return
	}
	c.meters[0].acknowledge(news)
	for _, m := range c.meters[1:] {
		m.acknowledge(samples)
	}
}

// Sent counts packets, and their bytes on the wire.
func (c *Counter) Sent(packets, bytes int) {
	for _, m := range c.meters {
		m.SentPackets += uint64(packets)
		m.SentBytes += uint64(bytes)
	}
}

// Repaired counts a packet that was sent again.
func (c *Counter) Repaired() {
	for _, m := range c.meters {
		m.RepairPackets++
	}
}

// Copied counts a packet of a further pass, for a best-effort reader.
func (c *Counter) Copied() {
	for _, m := range c.meters {
		m.CopyPackets++
	}
}

// Uncut counts a message that left over the size limit.
func (c *Counter) Uncut() {
	for _, m := range c.meters {
		m.Uncut++
	}
}

// Dropped counts a drop.
func (c *Counter) Dropped(why Reason) {
	for _, m := range c.meters {
		*why(&m.Drops)++
	}
}

// A Reason picks the counter for one kind of drop.
type Reason func(*status.Drops) *uint64

// The reasons, as status.Drops explains them.
var (
	Superseded Reason = func(d *status.Drops) *uint64 { return &d.Superseded }
	KeepLatest Reason = func(d *status.Drops) *uint64 { return &d.KeepLatest }
	MaxAge     Reason = func(d *status.Drops) *uint64 { return &d.MaxAge }
	MaxHz      Reason = func(d *status.Drops) *uint64 { return &d.MaxHz }
	EveryNth   Reason = func(d *status.Drops) *uint64 { return &d.EveryNth }
	Unpolled   Reason = func(d *status.Drops) *uint64 { return &d.Unpolled }
	Memory     Reason = func(d *status.Drops) *uint64 { return &d.Memory }
	Incomplete Reason = func(d *status.Drops) *uint64 { return &d.Incomplete }
	Duplicate  Reason = func(d *status.Drops) *uint64 { return &d.Duplicate }
	Malformed  Reason = func(d *status.Drops) *uint64 { return &d.Malformed }
	Limit      Reason = func(d *status.Drops) *uint64 { return &d.Limit }
	Unmatched  Reason = func(d *status.Drops) *uint64 { return &d.Unmatched }
	Unread     Reason = func(d *status.Drops) *uint64 { return &d.Unread }
	Overrun    Reason = func(d *status.Drops) *uint64 { return &d.Overrun }
)
