package poll

import (
	"maps"
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	// leaveGrace lets a subscriber restart, or lose its link for a moment,
	// without being sent the whole stream.
	leaveGrace = 15 * time.Second
	// arrivalGrace is how long a request waits for its subscription.
	arrivalGrace = 5 * time.Minute
)

// Expire forgets the counters of publishers that are no longer alive, and
// subscribers 15 seconds after they have left. A request whose subscription
// has not come is kept for 5 minutes, and one for every subscriber for ever.
// Call it about once a second. The functions are called with no lock held.
func (t *Table) Expire(now time.Duration, subscribed func(topic string, subscriber netip.Addr) bool, alive func(publisher rtps.GUID) bool) {
	present, living := t.census()
	for k := range present {
		present[k] = subscribed(k.Topic, k.Subscriber)
	}
	for guid := range living {
		living[guid] = alive(guid)
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.cohorts, func(_ cohortKey, c *cohort) bool { return now-c.used > leaveGrace })
	for name, tp := range t.topics {
		for addr, s := range tp.subs {
			here := present[Key{Topic: name, Subscriber: addr}]
			if here {
				s.expires = now + leaveGrace
			}
			if here != s.present {
				s.present = here
				t.comings.Add(1)
			}
			if now >= s.expires {
				t.forget(tp, addr, s)
				continue
			}
			for guid, f := range s.flows {
				if lives, asked := living[guid]; lives {
					f.awaited = 0
				} else if asked && now >= f.awaited {
					delete(s.flows, guid)
					t.nFlows--
					t.comings.Add(1)
				}
			}
		}
		if len(tp.subs) == 0 && !tp.all.asked {
			delete(t.topics, name)
		}
	}
}

// census lists the subscriptions and the publishers that have state.
func (t *Table) census() (map[Key]bool, map[rtps.GUID]bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	subs, publishers := map[Key]bool{}, map[rtps.GUID]bool{}
	for name, tp := range t.topics {
		for addr, s := range tp.subs {
			subs[Key{Topic: name, Subscriber: addr}] = false
			for guid := range s.flows {
				publishers[guid] = false
			}
		}
	}
	return subs, publishers
}

func (t *Table) forget(tp *topic, addr netip.Addr, s *subscription) {
	delete(tp.subs, addr)
	t.tally(tp, &s.wish, -1)
	t.nFlows -= len(s.flows)
	if s.asked {
		t.nAsked--
		if t.asked[addr]--; t.asked[addr] == 0 {
			delete(t.asked, addr)
		}
	}
	t.version.Add(1)
}
