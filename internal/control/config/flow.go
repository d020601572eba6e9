package config

import (
	"cmp"
	"math"

	"github.com/shaperd/shaperd/shaper"
)

const (
	// AssumedMTU stands in for a path's MTU where the config gives none.
	AssumedMTU = 1500
	// UDPOverhead is the size of the IPv4 and UDP headers.
	UDPOverhead = 28
)

// Flow is what a controller really lets through one bucket, in RTPS bytes,
// when every packet is full. +Inf is unlimited.
type Flow struct {
	MTU              int     // the smallest that the controller may meet
	PacketBytes      int64   // what one token carries; 0: all that is queued
	PerRefill        float64 // packets for each period or trigger
	PacketsPerSecond float64 // 0: it sends only on a trigger
	BurstPackets     float64 // after a long idle time
}

// BitsPerSecond is the sustained rate, of a Flow whose tokens have a size.
func (f Flow) BitsPerSecond() float64 { return f.PacketsPerSecond * float64(f.PacketBytes) * 8 }

// Flow works out the named controller's real rate and burst.
func (c *Config) Flow(name string) Flow {
	p := c.Controllers[name]
	f := Flow{MTU: c.smallestMTU(name), BurstPackets: count(p.MaxTokens)}
	if p.BytesPerToken != shaper.Unlimited {
		f.PacketBytes = min(p.BytesPerToken, int64(f.MTU-UDPOverhead))
	}
	f.PerRefill = min(count(p.TokensAdded), count(p.MaxTokens))
	if count(p.TokensLeaked) >= f.PerRefill { // nothing is saved up
		f.BurstPackets = f.PerRefill
	}
	if p.Period != shaper.Infinite {
		f.PacketsPerSecond = f.PerRefill / p.Period.Seconds()
	}
	return f
}

func count(n int64) float64 {
	if n == shaper.Unlimited {
		return math.Inf(1)
	}
	return float64(n)
}

func (c *Config) smallestMTU(controller string) int {
	least := math.MaxInt
	for _, i := range c.Interfaces {
		least = min(least, cmp.Or(i.MTU, AssumedMTU))
	}
	for _, r := range c.Relays {
		if r.Controller == controller || len(c.Interfaces) == 0 {
			least = min(least, cmp.Or(r.MTU, AssumedMTU))
		}
	}
	if least == math.MaxInt {
		least = AssumedMTU
	}
	for _, d := range c.Destinations {
		if d.MTU != 0 && d.Controller == controller {
			least = min(least, d.MTU)
		}
	}
	return least
}
