// Package radio models a radio link, for tests and benchmarks. Each direction
// is a Channel:
//
//	Send -> policer -> buffer -> rate or trace -> loss, outages -> delay, jitter -> Receive
//
// It does no I/O, time is an argument and chance comes from a seed. So the same
// link runs on a virtual clock, and between real hosts in the lab.
package radio

import (
	"errors"
	"fmt"
	"time"
)

// DefaultBuffer is the size of a buffer that its Config does not give, in bytes.
const DefaultBuffer = 500_000

// Config describes one direction of a link. The zero value is perfect.
type Config struct {
	// Policer drops what exceeds its rate, and delays nothing.
	Policer Policer
	// Buffer is how many bytes may wait for the bottleneck, with the packet
	// that is leaving. A packet that does not fit is dropped.
	Buffer int
	// Rate, in bit/s, or Trace is the bottleneck. With neither there is none.
	Rate  int64
	Trace *Trace
	// Loss is the share of packets lost after they have used the bottleneck.
	Loss float64
	// LossRun is the mean number of packets lost in a row, in a Gilbert model.
	// With 0, each loss is independent.
	LossRun float64
	Outage  Outage
	// Each packet takes Delay, and an even draw of up to Jitter more. It then
	// waits for those before it, unless Reorder is set.
	Delay, Jitter time.Duration
	Reorder       bool
}

// Policer is a token bucket with no queue. The zero value passes everything.
type Policer struct {
	Rate  int64 // bit/s
	Burst int   // bytes
}

// Outage is a time in which nothing crosses. The zero value is none.
type Outage struct {
	// It begins At, lasts For, and begins again Every so often, if that is set.
	At, For, Every time.Duration
	// Hold keeps packets in the buffer meanwhile, as a handover does. Otherwise
	// they leave as usual and are lost.
	Hold bool
}

// Check returns an error if the config describes no possible link.
func (c Config) Check() error {
	o := c.Outage
	switch {
	case c.Rate < 0 || c.Buffer < 0 || c.Policer.Rate < 0 || c.Policer.Burst < 0:
		return errors.New("a rate or a size is negative")
	case min(c.Delay, c.Jitter, o.At, o.For, o.Every) < 0:
		return errors.New("a time is negative")
	case c.Rate > 0 && c.Trace != nil:
		return errors.New("a link has a rate or a trace, not both")
	case (c.Policer.Rate > 0) != (c.Policer.Burst > 0):
		return errors.New("a policer needs both a rate and a burst")
	case !(c.Loss >= 0 && c.Loss <= 1):
		return fmt.Errorf("loss %v is not a share from 0 to 1", c.Loss)
	case c.LossRun != 0 && !(c.LossRun >= 1):
		return fmt.Errorf("a run of %v losses is shorter than one packet", c.LossRun)
	case c.LossRun != 0 && c.Loss > c.LossRun/(c.LossRun+1):
		return fmt.Errorf("runs of %v packets are too short to lose a share of %v", c.LossRun, c.Loss)
	case o.Every > 0 && o.Every <= o.For:
		return fmt.Errorf("an outage of %v every %v never ends", o.For, o.Every)
	}
	return nil
}

// MeanRate returns what the policer and the bottleneck pass in the long run, in
// bit/s, outages apart. It is 0 if nothing limits the rate.
func (c Config) MeanRate() int64 {
	rate := c.Rate
	if c.Trace != nil {
		rate = c.Trace.Rate()
	}
	if policed := c.Policer.Rate; policed > 0 && (rate == 0 || policed < rate) {
		return policed
	}
	return rate
}

// Capacity returns how many bytes can cross between two times, which count from
// when the config took effect. Outages count against it, and loss does not. It
// is 0 if nothing limits the rate.
func (c Config) Capacity(from, to time.Duration) int64 {
	var bytes int64
	for from < to {
		start, end := c.Outage.next(from)
		if start > from {
			bytes += c.clearCapacity(from, min(start, to))
		}
		from = end
	}
	return bytes
}

func (c Config) clearCapacity(from, to time.Duration) int64 {
	atRate := func(rate int64) int64 { return int64(float64(rate) / 8 * (to - from).Seconds()) }
	bytes := atRate(c.Rate)
	if c.Trace != nil {
		bytes = (c.Trace.slotAt(to) - c.Trace.slotAt(from)) * SlotBytes
	} else if c.Rate == 0 {
		return atRate(c.Policer.Rate)
	}
	if c.Policer.Rate > 0 {
		return min(bytes, atRate(c.Policer.Rate))
	}
	return bytes
}

const never = time.Duration(1<<63 - 1)

// next returns the first outage that ends after t.
func (o Outage) next(t time.Duration) (start, end time.Duration) {
	start, end = o.At, o.At+o.For
	switch {
	case o.For == 0, t >= end && o.Every == 0:
		return never, never
	case t >= end:
		skip := ((t-end)/o.Every + 1) * o.Every
		return start + skip, end + skip
	}
	return start, end
}

// covers reports whether t lies in an outage, and when that ends.
func (o Outage) covers(t time.Duration) (end time.Duration, ok bool) {
	start, end := o.next(t)
	return end, start <= t
}
