// Package policy decides which samples a stream keeps. A stream is one writer's
// traffic to one address and port.
//
// What may be dropped follows from what the application can observe, which the
// stream's Contract states. Everything here is a pure function of that, the
// topic's rule, the queue and the load. It knows nothing of the wire.
package policy

import "time"

// A Contract is what the readers of a stream were promised. The zero value of
// each field stands for a fact that is not known, and is the one that loses least.
type Contract struct {
	Topic    Topic
	History  History // the writer's
	Keys     Keys
	Delivery Delivery
	// Durable says that the last value of each instance always arrives in the end.
	Durable bool
	// Lifespan, unless 0, is the age at which readers discard a sample.
	Lifespan time.Duration
	// Lease, unless 0, is how long readers take the writer for alive after a write.
	Lease time.Duration
}

// Topic is what a topic's samples mean.
type Topic uint8

// The kinds of topic.
const (
	Unnamed   Topic = iota // discovery has not told
	State                  // a newer sample replaces an older one of its instance
	Events                 // samples are about different things, though the type has no key: /tf, /rosout
	Service                // requests or replies
	Discovery              // DDS's own, and the ROS graph
)

// History is whether a writer gives up samples that a reader still lacks.
type History uint8

// The kinds of history.
const (
	UnknownHistory History = iota
	KeepLast
	KeepAll
)

// Keys is what can be told of a topic's instances.
type Keys uint8

// The kinds of keys.
const (
	KeysHidden Keys = iota // the type has a key, but the samples carry no key hash
	KeysShown
	Unkeyed
)

// Delivery is how the readers of a stream take a sample that does not come.
type Delivery uint8

// The kinds of delivery.
const (
	Reliable   Delivery = iota // some reader asks for it until it gets it, or a GAP
	BestEffort                 // none does
)

// A Rule is the part of a topic's rule that drops queued samples. Zero fields
// have no effect.
type Rule struct {
	KeepLatest int
	MaxAge     time.Duration
}

// A Refusal is why a topic's filter did not pass a sample.
type Refusal uint8

// The refusals.
const (
	Unpolled Refusal = iota + 1
	TooSoon          // over max_hz
	NotNth           // skipped by every_nth
)

// Defers reports whether a refused sample is kept until a newer one comes,
// because it may be the last.
func (c Contract) Defers(why Refusal) bool { return c.Durable || why == TooSoon }

// A source has gone quiet after quietPeriods of its own without a sample, which
// one late write does not reach. The bounds are a scheduler's usual delay, and
// what a person will wait for a last value.
const (
	quietPeriods = 2
	leastQuiet   = 20 * time.Millisecond
	mostQuiet    = 10 * time.Second
)

// Quiet returns how long after a deferred sample no newer one is expected any
// more, from a writer that writes once in period. Until then a slot of max_hz,
// whose own period is slot, is better spent on a fresh sample.
func Quiet(why Refusal, period, slot time.Duration) time.Duration {
	switch quiet := min(max(quietPeriods*period, leastQuiet), mostQuiet); why {
	case Unpolled:
		return 0
	case TooSoon:
		return min(quiet, quietPeriods*slot)
	default:
		return quiet
	}
}

// AssertEvery returns how long a stream may show its readers nothing while the
// writer writes, or 0 for no limit. At a quarter of the lease, two signs in a row
// may be lost.
func (c Contract) AssertEvery() time.Duration { return c.Lease / 4 }

// NeedsWritersWord reports whether only the writer can tell which queued samples
// are stale, and its heartbeats do not: an idle instance pins their firstSN.
func (c Contract) NeedsWritersWord() bool {
	return c.Delivery == Reliable && c.History != KeepAll && c.Topic != Service && c.Topic != Discovery &&
		(c.Keys == KeysHidden || c.Keys == KeysShown && c.History == UnknownHistory)
}
