// Package poll lets a subscriber ask for only the samples that it wants, as
// ROS REP 106 describes.
//
// A [Client] talks to a running shaperd, for a subscriber or a publisher. A
// [Table] is the state behind it: it decides, sample by sample, who gets what.
package poll

import (
	"math"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// A Rule is what the operator configured for a topic.
type Rule struct {
	Polled   bool    // every subscriber starts with a counter of 0
	MaxHz    float64 // 0 is no limit
	EveryNth int     // 0 and 1 are no limit
}

// A Key names the samples of one publisher on their way to one host.
type Key struct {
	Topic      string // the DDS name
	Subscriber netip.Addr
	Publisher  rtps.GUID
}

// A Verdict says whether a sample passes, and if not, why.
type Verdict uint8

// The verdicts of Admit.
const (
	Pass     Verdict = iota // passes, and nothing was counted
	Counted                 // passes, and a counter paid
	Unpolled                // the counter is 0
	TooSoon                 // over max_hz
	NotNth                  // skipped by every_nth
)

// A Table holds the poll state of every topic. It is safe for concurrent use.
// Times are readings of one monotonic clock.
type Table struct {
	changed func()
	version atomic.Uint64
	comings atomic.Uint64 // of subscribers and publishers, and their goings
	filters atomic.Int64  // wishes that can hold a sample back

	mu      sync.Mutex
	topics  map[string]*topic
	cohorts map[cohortKey]*cohort
	asked   map[netip.Addr]int // topics with a request, by subscriber
	nAsked  int
	nFlows  int
	refused uint64

	charges  uint64
	onCharge func(Charge)
}

// NewTable returns an empty table. changed, if not nil, is called with no lock
// held after each request that alters it.
func NewTable(changed func()) *Table {
	return &Table{
		changed: changed,
		topics:  map[string]*topic{},
		cohorts: map[cohortKey]*cohort{},
		asked:   map[netip.Addr]int{},
	}
}

// Admit decides on one sample for one subscriber, and charges for it. Call it
// once for each, however many fragments and retransmissions there are.
func (t *Table) Admit(now time.Duration, k Key, r Rule) Verdict { return t.AdmitWith(now, k, r, "") }

// AdmitWith is Admit for a rule that thins several topics, which share the name
// of a group. Those of them that one participant writes together keep the same
// instants, so that a subscriber can still pair their samples by stamp.
func (t *Table) AdmitWith(now time.Duration, k Key, r Rule, group string) Verdict {
	return t.admit(now, k, r, func(f *flow, l limits) Verdict {
		shared := limits{r.MaxHz, l.everyNth}
		if verdict := t.thinInCohort(now, k, group, f, shared); verdict != Pass {
			return verdict
		}
		return f.requested.admit(now, l.beyond(r))
	})
}

// AdmitLate decides again on a sample that Admit refused and the caller has
// kept, because no newer one has come. Only max_hz and the counter apply.
func (t *Table) AdmitLate(now time.Duration, k Key, r Rule) Verdict {
	return t.admit(now, k, r, func(f *flow, l limits) Verdict {
		if now < f.due(r, l) {
			return TooSoon
		}
		f.pace.admit(now, r.MaxHz)
		return f.requested.admit(now, l.beyond(r))
	})
}

func (t *Table) admit(now time.Duration, k Key, r Rule, thin func(*flow, limits) Verdict) Verdict {
	if r == (Rule{}) && !t.Any() {
		return Pass
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	v := t.view(k, r)
	if v.sub != nil {
		v.sub.expires = max(v.sub.expires, now+leaveGrace)
	}
	switch {
	case v.counted && v.remaining == 0:
		return Unpolled
	case !v.counted && v.limits.none():
		return Pass
	}
	f := v.flow
	if f == nil {
		if f = t.makeFlow(now, k); f == nil {
			// With nowhere to count, exceed no counter and stop no stream.
			if v.counted {
				return Unpolled
			}
			return Pass
		}
	}
	if verdict := thin(f, v.limits); verdict != Pass || !v.counted {
		return verdict
	}
	t.charge(k, f, false)
	return Counted
}

// Refund gives back what a Counted sample paid, if it was lost before it left.
func (t *Table) Refund(k Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.view(k, Rule{}).flow; f != nil && f.spent > 0 {
		t.charge(k, f, true)
	}
}

// ShutUntil returns the time before which no sample passes unless a request
// comes: now or earlier if one may pass, and math.MaxInt64 if the counter is 0.
func (t *Table) ShutUntil(now time.Duration, k Key, r Rule) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch v := t.view(k, r); {
	case v.counted && v.remaining == 0:
		return math.MaxInt64
	case v.flow != nil && v.flow.due(r, v.limits) > 0:
		return v.flow.due(r, v.limits)
	}
	return now
}

// State reports whether a counter is in force, and what is left of it.
func (t *Table) State(k Key, r Rule) (polled bool, remaining int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	v := t.view(k, r)
	return v.counted, v.remaining
}

// Limits returns the limits in force: the strictest of the rule's, those
// requested for every subscriber and those requested for this one.
func (t *Table) Limits(k Key, r Rule) (maxHz float64, everyNth int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.view(k, r).limits
	return l.maxHz, l.everyNth
}

// Requested reports whether a request may hold back samples of the topic.
func (t *Table) Requested(topic string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	tp := t.topics[topic]
	return tp != nil && tp.filters > 0
}

// Any reports whether Requested holds for some topic.
func (t *Table) Any() bool { return t.filters.Load() > 0 }

// Version moves with each change by request or expiry.
func (t *Table) Version() uint64 { return t.version.Load() }

// Refused counts the requests and samples that found the table full.
func (t *Table) Refused() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.refused
}

// Identify returns the address whose state holds for a subscriber that listens
// at several: the first that a request has named, or else fallback.
func (t *Table) Identify(topic string, fallback netip.Addr, locators []netip.AddrPort) netip.Addr {
	t.mu.Lock()
	defer t.mu.Unlock()
	if tp := t.topics[topic]; tp != nil {
		for _, l := range locators {
			if s := tp.subs[host(l.Addr())]; s != nil && s.asked {
				return host(l.Addr())
			}
		}
	}
	return fallback
}
