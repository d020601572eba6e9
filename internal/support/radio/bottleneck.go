package radio

import "time"

// bottleneck sends one packet at a time. Times count from when the config took
// effect.
type bottleneck struct {
	slot int64 // the first of the trace's slots that is not used up
	used int   // bytes of it
}

// pass returns when the last byte leaves, of a packet whose turn comes at start.
func (b *bottleneck) pass(c *Config, start time.Duration, size int) time.Duration {
	done := b.send(c, start, size)
	if !c.Outage.Hold {
		return done
	}
	// A packet that an outage interrupts is sent again after it. Only once, since
	// it may be too long for any gap between outages.
	if begins, ends := c.Outage.next(start); begins <= done {
		*b = bottleneck{}
		done = b.send(c, ends, size)
	}
	if ends, out := c.Outage.covers(done); out {
		return ends
	}
	return done
}

func (b *bottleneck) send(c *Config, start time.Duration, size int) time.Duration {
	switch {
	case c.Rate > 0:
		return start + time.Duration(int64(size)*8*int64(time.Second)/c.Rate)
	case c.Trace == nil || size == 0:
		return start
	}
	if first := c.Trace.slotAt(start); first > b.slot {
		b.slot, b.used = first, 0 // what nobody was waiting for is gone
	}
	end := b.slot*SlotBytes + int64(b.used+size)
	b.slot, b.used = end/SlotBytes, int(end%SlotBytes)
	return c.Trace.timeOf((end - 1) / SlotBytes)
}
