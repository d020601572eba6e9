package shaper

import (
	"fmt"
	"math"
	"time"
)

const (
	// Unlimited lifts the limit of a count in [Params].
	Unlimited = -1
	// Infinite is the period of a controller that only [Controller.Trigger] replenishes.
	Infinite time.Duration = -1
	// Never is later than any other time.
	Never = time.Duration(math.MaxInt64)
)

const (
	maxPeriod        = 365 * 24 * time.Hour
	minBytesPerToken = 1024
)

// Scheduling chooses which of a bucket's flows gets the next token. Ties go in turn.
type Scheduling int

// The scheduling policies.
const (
	EDF             Scheduling = iota // the earliest arrival plus latency budget
	RoundRobin                        // each in turn
	HighestPriority                   // the largest priority
)

// String returns edf, rr or hpf.
func (s Scheduling) String() string {
	switch s {
	case EDF:
		return "edf"
	case RoundRobin:
		return "rr"
	case HighestPriority:
		return "hpf"
	}
	return fmt.Sprintf("Scheduling(%d)", int(s))
}

// Scope says who draws on one bucket.
type Scope int

// The scopes.
const (
	PerDestination Scope = iota // a bucket for each destination
	Shared                      // one bucket for all
)

// String returns destination or shared.
func (s Scope) String() string {
	switch s {
	case PerDestination:
		return "destination"
	case Shared:
		return "shared"
	}
	return fmt.Sprintf("Scope(%d)", int(s))
}

// Params describes a flow controller. Start from [Defaults]: the zero value is not valid.
type Params struct {
	// MaxTokens caps a bucket. What is added beyond it is lost.
	MaxTokens int64
	// TokensAdded is added at each replenishment. Unlimited fills the bucket.
	TokensAdded int64
	// TokensLeaked is removed from what is left once a replenishment has emptied the queue.
	TokensLeaked int64
	// BytesPerToken is the largest message that one token pays for, at least 1024.
	// If it is Unlimited, a token releases all that is then queued for one destination.
	BytesPerToken int64
	// Period is the time between replenishments: up to a year, 0 for continuous, or Infinite.
	Period     time.Duration
	Scheduling Scheduling
	Scope      Scope
}

// Defaults returns the parameters of a controller that limits nothing.
func Defaults() Params {
	return Params{MaxTokens: Unlimited, TokensAdded: Unlimited, BytesPerToken: Unlimited, Period: time.Second}
}

// Builtin returns the parameters of default (no limit), fixed_rate (all that
// is queued, once a second) or on_demand (all that is queued, on a trigger).
func Builtin(name string) (Params, bool) {
	p := Defaults()
	switch name {
	case "default":
	case "fixed_rate":
		p.TokensLeaked = Unlimited
	case "on_demand":
		p.TokensLeaked, p.Period = Unlimited, Infinite
	default:
		return Params{}, false
	}
	return p, true
}

// Validate reports the first parameter that is out of range.
func (p Params) Validate() error {
	for _, count := range []struct {
		name         string
		value, least int64
	}{
		{"max_tokens", p.MaxTokens, 1},
		{"tokens_added_per_period", p.TokensAdded, 1},
		{"tokens_leaked_per_period", p.TokensLeaked, 0},
		{"bytes_per_token", p.BytesPerToken, minBytesPerToken},
	} {
		if count.value != Unlimited && count.value < count.least {
			return fmt.Errorf("%s is %d: it must be at least %d, or unlimited", count.name, count.value, count.least)
		}
	}
	switch {
	case p.Period != Infinite && (p.Period < 0 || p.Period > maxPeriod):
		return fmt.Errorf("period is %v: it must be from 0 to one year (8760h), or infinite", p.Period)
	case p.Scheduling < EDF || p.Scheduling > HighestPriority:
		return fmt.Errorf("scheduling is %v: it must be edf, rr or hpf", p.Scheduling)
	case p.Scope != PerDestination && p.Scope != Shared:
		return fmt.Errorf("scope is %v: it must be destination or shared", p.Scope)
	}
	return nil
}

// batched reports whether a token pays for a destination's whole queue, not for one packet.
func (p *Params) batched() bool { return p.BytesPerToken == Unlimited }
