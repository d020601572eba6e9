package config

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/shaper"
)

// Describe says what the config will do: a line for each link and topic rule,
// and the real rate and burst of each controller that is defined or used.
func (c *Config) Describe() string {
	var b strings.Builder
	for _, i := range c.Interfaces {
		fmt.Fprintf(&b, "interface %s: %s\n", i.Name, i.describe())
	}
	for _, r := range c.Relays {
		fmt.Fprintf(&b, "relay %s: %s\n", r.Listen, r.describe())
	}
	for _, t := range c.Topics {
		fmt.Fprintf(&b, "topic %s: %s\n", safetext.Escape(t.Match), t.Describe())
	}
	for _, name := range slices.Sorted(maps.Keys(c.Controllers)) {
		if _, builtin := shaper.Builtin(name); builtin && !c.uses(name) {
			continue
		}
		p, f := c.Controllers[name], c.Flow(name)
		scope := "a bucket for each destination"
		if p.Scope == shaper.Shared {
			scope = "one bucket for all destinations"
		}
		fmt.Fprintf(&b, "controller %s: %s, %s\n  rate   %s\n  burst  %s\n",
			name, p.Scheduling, scope, f.describeRate(p), f.describePackets(f.BurstPackets))
	}
	return b.String()
}

func (i Interface) describe() string {
	text := DescribeRate(float64(i.Rate))
	if i.Rate == 0 {
		text = "follows the link"
		if i.MinRate != 0 {
			text += ", at least " + DescribeRate(float64(i.MinRate))
		}
		if i.MaxRate != 0 {
			text += ", at most " + DescribeRate(float64(i.MaxRate))
		}
	}
	if i.PacketsPerSecond != 0 {
		text += fmt.Sprintf(", at most %d packets/s", i.PacketsPerSecond)
	}
	return text
}

func (r Relay) describe() string {
	text := "to"
	for _, to := range r.To {
		text += " " + to.String()
	}
	if r.Rate != 0 {
		text += ", " + DescribeRate(float64(r.Rate))
	}
	return text
}

func (f Flow) describeRate(p shaper.Params) string {
	amount := "all that is queued"
	if !math.IsInf(f.PerRefill, 1) {
		amount = f.describePackets(f.PerRefill)
		if f.PacketBytes == 0 {
			amount = fmt.Sprintf("all that is queued for a destination, up to %.0f times", f.PerRefill)
		}
	}
	switch {
	case p.Period == shaper.Infinite:
		return "on each trigger, " + amount
	case p.Period == 0 || math.IsInf(f.PerRefill, 1) && p.TokensLeaked != shaper.Unlimited:
		return "unlimited"
	case f.PacketBytes == 0 || math.IsInf(f.PerRefill, 1):
		return fmt.Sprintf("unlimited: each %s, %s", p.Period, amount)
	}
	packets, _ := strconv.ParseFloat(fmt.Sprintf("%.6g", f.PacketsPerSecond), 64)
	return fmt.Sprintf("%s (%s packets/s of up to %d bytes)", DescribeRate(f.BitsPerSecond()), decimal(packets), f.PacketBytes)
}

func (f Flow) describePackets(n float64) string {
	switch {
	case f.PacketBytes == 0 || math.IsInf(n, 1):
		return "unlimited"
	case n == 1:
		return fmt.Sprintf("%d bytes (1 packet)", f.PacketBytes)
	}
	return fmt.Sprintf("%.0f bytes (%.0f packets)", n*float64(f.PacketBytes), n)
}
