package shaper

import "time"

const (
	// limitTick is about how often a limit is replenished: as often as a pacer wakes.
	limitTick = time.Millisecond
	// limitBurst is what a limit saves up, so that a late wake-up loses none of its rate.
	limitBurst = 10 * time.Millisecond
	// leastLimitBurst is two full Ethernet frames, in bytes.
	leastLimitBurst = 2 * 1514
)

// NewLimit adds a controller that holds its flows to a rate for each destination.
// Its token is one byte on the wire, so a small packet costs only its size. Flows
// of a higher priority go first, and others in turn. The rate must be positive.
func (s *Scheduler) NewLimit(now time.Duration, bitsPerSecond int64) *Controller {
	bytesIn := func(d time.Duration) float64 { return float64(max(bitsPerSecond, 1)) / 8 * d.Seconds() }
	added := max(1, int64(bytesIn(limitTick)))
	return s.newController(now, Params{
		MaxTokens: max(leastLimitBurst, int64(bytesIn(limitBurst))), TokensAdded: added, BytesPerToken: 1,
		Period: time.Duration(float64(added) / bytesIn(1)), Scheduling: HighestPriority,
	})
}

// bytewise reports whether these are the parameters of a limit, which Validate would refuse.
func (p *Params) bytewise() bool { return p.BytesPerToken == 1 }
