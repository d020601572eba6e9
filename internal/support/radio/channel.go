package radio

import (
	"math/rand/v2"
	"slices"
	"time"
)

// maxPackets bounds the packets in a channel, which a buffer alone does not.
const maxPackets = 1 << 16

// Channel is one direction of a link, whose packets carry a P. Times count from
// any origin, and must not go back. What happens to a packet does not depend on
// how often the channel is asked. It is not safe for concurrent use.
type Channel[P any] struct {
	config       Config
	since        time.Duration // when config took effect
	tokens       float64       // the policer's, in bytes
	filled       time.Duration // when tokens was last brought up to date
	neck         bottleneck
	losing       bool // the last packet was lost
	loss, jitter *rand.Rand

	waiting []packet[P] // in the buffer; only the first is due yet
	flying  []packet[P] // past the bottleneck, by due time
	stats   Stats
}

type packet[P any] struct {
	payload P
	size    int
	due     time.Duration
}

// Stats counts a channel's packets. Those that were sent and are in no other
// count are still on their way.
type Stats struct {
	Sent, Policed, Overflowed, Lost, Delivered int
	DeliveredBytes                             int64
	// Queued is the bytes in the buffer now.
	Queued int
}

// NewChannel returns a channel whose config takes effect at time 0. Like Set, it
// panics if the config fails its Check.
func NewChannel[P any](config Config, seed uint64) *Channel[P] {
	c := &Channel[P]{loss: rand.New(rand.NewPCG(seed, 1)), jitter: rand.New(rand.NewPCG(seed, 2))}
	c.Set(0, config)
	return c
}

// Set replaces the config, whose trace and outage count from now. Packets stay,
// and the one that is leaving the buffer does so when it would have.
func (c *Channel[P]) Set(now time.Duration, config Config) {
	if err := config.Check(); err != nil {
		panic("radio: " + err.Error())
	}
	c.advance(now)
	if config.Buffer == 0 {
		config.Buffer = DefaultBuffer
	}
	c.config, c.since, c.neck = config, now, bottleneck{}
	c.tokens, c.filled = float64(config.Policer.Burst), now
}

// Send offers a packet of size bytes. It reports false if the policer or a full
// buffer dropped it; a packet that it takes may still be lost.
func (c *Channel[P]) Send(now time.Duration, size int, payload P) bool {
	c.advance(now)
	c.stats.Sent++
	switch {
	case !c.police(now, size):
		c.stats.Policed++
		return false
	case c.stats.Queued+size > c.config.Buffer, len(c.waiting)+len(c.flying) >= maxPackets:
		c.stats.Overflowed++
		return false
	}
	c.stats.Queued += size
	c.waiting = append(c.waiting, packet[P]{payload: payload, size: size})
	if len(c.waiting) == 1 {
		c.schedule(now)
	}
	return true
}

// Receive returns the next packet that has arrived by now, and when it did.
func (c *Channel[P]) Receive(now time.Duration) (payload P, arrived time.Duration, ok bool) {
	c.advance(now)
	if len(c.flying) == 0 || c.flying[0].due > now {
		return payload, 0, false
	}
	p := shift(&c.flying)
	c.stats.Delivered++
	c.stats.DeliveredBytes += int64(p.size)
	return p.payload, p.due, true
}

// Next returns a time before which nothing that was sent will arrive, or false
// if the channel is empty. Call Receive then, and ask again.
func (c *Channel[P]) Next() (time.Duration, bool) {
	next := never
	if len(c.waiting) > 0 {
		next = c.waiting[0].due + c.config.Delay
	}
	if len(c.flying) > 0 {
		next = min(next, c.flying[0].due)
	}
	return next, next != never
}

// Stats returns the counts up to now.
func (c *Channel[P]) Stats(now time.Duration) Stats {
	c.advance(now)
	return c.stats
}

func (c *Channel[P]) police(now time.Duration, size int) bool {
	p := c.config.Policer
	if p.Rate == 0 {
		return true
	}
	c.tokens = min(c.tokens+float64(p.Rate)/8*(now-c.filled).Seconds(), float64(p.Burst))
	c.filled = now
	if c.tokens < float64(size) {
		return false
	}
	c.tokens -= float64(size)
	return true
}

// schedule gives the bottleneck the first packet in the buffer.
func (c *Channel[P]) schedule(now time.Duration) {
	first := &c.waiting[0]
	first.due = c.since + c.neck.pass(&c.config, now-c.since, first.size)
}

// advance takes every packet that is due through the bottleneck.
func (c *Channel[P]) advance(now time.Duration) {
	for len(c.waiting) > 0 && c.waiting[0].due <= now {
		p := shift(&c.waiting)
		c.stats.Queued -= p.size
		if len(c.waiting) > 0 {
			c.schedule(p.due)
		}
		if _, out := c.config.Outage.covers(p.due - c.since); c.lose() || out && !c.config.Outage.Hold {
			c.stats.Lost++
		} else {
			c.fly(p)
		}
	}
}

func (c *Channel[P]) lose() bool {
	chance := c.config.Loss
	if run := c.config.LossRun; run > 0 && chance > 0 {
		if c.losing {
			chance = 1 - 1/run
		} else {
			chance /= run * (1 - chance) // of a run beginning, such that Loss is the mean
		}
	}
	c.losing = c.loss.Float64() < chance
	return c.losing
}

func (c *Channel[P]) fly(p packet[P]) {
	p.due += c.config.Delay + time.Duration(c.jitter.Int64N(int64(c.config.Jitter)+1))
	place := len(c.flying)
	if place > 0 && !c.config.Reorder {
		p.due = max(p.due, c.flying[place-1].due)
	}
	for place > 0 && c.flying[place-1].due > p.due {
		place--
	}
	c.flying = slices.Insert(c.flying, place, p)
}

// shift removes the first packet of a queue.
func shift[P any](queue *[]packet[P]) packet[P] {
	p := (*queue)[0]
	(*queue)[0] = packet[P]{}
	*queue = (*queue)[1:]
	return p
}
