package poll

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/shaperd/shaperd/rtps"
)

// Bounds on a snapshot. Every request fits. Past them, a retry is recognised
// among fewer ids, and a subscriber's counters become the lowest of them.
const (
	maxSavedIDs      = 1 << 16
	maxSavedCounters = 1 << 14
	maxSavedUnasked  = 1 << 14
)

// A Snapshot is what the requests have made of a Table, for one in another
// process. Its times are of the table's clock. Its JSON is a stored format, so
// keys keep their meaning.
type Snapshot struct {
	Taken   time.Duration `json:"taken_ns"`
	Charges uint64        `json:"charges"` // the Serial of the last Charge that it includes
	Polls   []Saved       `json:"polls"`
}

// Saved is how a topic stands for one subscriber or, with none, for every one.
type Saved struct {
	Topic      string     `json:"topic"`
	Subscriber netip.Addr `json:"subscriber,omitzero"`
	Asked      bool       `json:"asked,omitzero"` // a request named it
	Mode       string     `json:"mode"`           // "rule", "counted" or "restored"
	Start      int64      `json:"start,omitzero"` // the counter of a publisher that has none
	// Counters are by the publisher's GUID, in hexadecimal.
	Counters map[string]int64 `json:"counters,omitempty"`
	MaxHz    float64          `json:"max_hz,omitzero"`
	EveryNth int              `json:"every_nth,omitzero"`
	IDs      []uint64         `json:"ids,omitempty"` // hashes of the latest request ids
	// Present says that the subscriber was there. If not, it is forgotten at Expires.
	Present bool          `json:"present,omitzero"`
	Expires time.Duration `json:"expires_ns,omitzero"`
}

var modeNames = []string{byRule: "rule", counted: "counted", restored: "restored"}

// A Charge is a sample that a counter paid for, or was refunded for.
type Charge struct {
	Serial uint64 // counts charges, from 1
	Key    Key
	Refund bool
}

// OnCharge has f called for each charge, with the table locked. Together with
// the last snapshot, those give the counters exactly.
func (t *Table) OnCharge(f func(Charge)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.onCharge = f
}

func (t *Table) charge(k Key, f *flow, refund bool) {
	step := int64(1)
	if refund {
		step = -1
	}
	f.remaining, f.spent = f.remaining-step, f.spent+step
	if t.charges++; t.onCharge != nil {
		t.onCharge(Charge{t.charges, k, refund})
	}
}

// Revision moves whenever a snapshot has become out of date, other than by charges.
func (t *Table) Revision() uint64 { return t.version.Load() + t.comings.Load() }

// Snapshot returns the table's state, in order.
func (t *Table) Snapshot(now time.Duration) Snapshot {
	s := t.snapshot(now)
	slices.SortFunc(s.Polls, func(a, b Saved) int {
		return cmp.Or(cmp.Compare(a.Topic, b.Topic), a.Subscriber.Compare(b.Subscriber))
	})
	return s
}

func (t *Table) snapshot(now time.Duration) Snapshot {
	t.mu.Lock()
	defer t.mu.Unlock()
	snapshot := Snapshot{Taken: now, Charges: t.charges}
	ids, counters, unasked := maxSavedIDs/max(t.nAsked, 1), maxSavedCounters, maxSavedUnasked
	for name, tp := range t.topics {
		if !utf8.ValidString(name) { // JSON would change it
			continue
		}
		if tp.all.asked {
			snapshot.Polls = append(snapshot.Polls, tp.all.save(name, ids))
		}
		for addr, s := range tp.subs {
			if !s.asked {
				if s.mode != counted || unasked == 0 { // it is made again from the request for all
					continue
				}
				unasked--
			}
			saved := s.save(name, ids)
			saved.Subscriber, saved.Present, saved.Expires = addr, s.present, s.expires
			switch {
			case s.mode != counted:
			case len(s.flows) > counters:
				saved.Start = s.left()
			default:
				saved.Counters, counters = s.counters(), counters-len(s.flows)
			}
			snapshot.Polls = append(snapshot.Polls, saved)
		}
	}
	return snapshot
}

func (w *wish) save(topic string, ids int) Saved {
	return Saved{
		Topic: topic, Asked: w.asked, Mode: modeNames[w.mode], Start: w.start,
		MaxHz: w.limits.maxHz, EveryNth: w.limits.everyNth, IDs: slices.Clone(w.ids[max(len(w.ids)-ids, 0):]),
	}
}

func (s *subscription) counters() map[string]int64 {
	counters := make(map[string]int64, len(s.flows))
	for publisher, f := range s.flows {
		guid := publisher.Bytes()
		counters[hex.EncodeToString(guid[:])] = f.remaining
	}
	return counters
}

// Resume gives an unused table the state of a snapshot and of the charges made
// since, which may come in any order. After an error the table is still empty.
//
// What has expired meanwhile is left out. A subscriber that was present has 15
// seconds to be seen again, unless the snapshot is over 5 minutes old.
func (t *Table) Resume(now time.Duration, s Snapshot, charges []Charge) error {
	fresh := NewTable(nil)
	for _, saved := range s.Polls {
		if saved.Present && now-s.Taken <= arrivalGrace {
			saved.Expires = now + leaveGrace
		}
		if err := fresh.load(now, saved); err != nil {
			return fmt.Errorf("topic %q: %w", saved.Topic, err)
		}
	}
	fresh.replay(now, s.Charges, charges)
	maps.DeleteFunc(fresh.topics, func(_ string, tp *topic) bool { return len(tp.subs) == 0 && !tp.all.asked })

	t.mu.Lock()
	defer t.mu.Unlock()
	t.topics, t.asked, t.nAsked, t.nFlows, t.charges = fresh.topics, fresh.asked, fresh.nAsked, fresh.nFlows, fresh.charges
	t.filters.Store(fresh.filters.Load())
	t.version.Add(1)
	return nil
}

func (t *Table) load(now time.Duration, saved Saved) error {
	addr, m := host(saved.Subscriber), slices.Index(modeNames, saved.Mode)
	asRequest := Request{Op: Set, Topic: saved.Topic, Subscriber: addr, Count: saved.Start, MaxHz: saved.MaxHz, EveryNth: saved.EveryNth}
	switch err := asRequest.validate(); {
	case err != nil:
		return err
	case m < 0:
		return fmt.Errorf("unknown mode %q", saved.Mode)
	case addr.IsValid() && saved.Expires <= now:
		return nil
	}
	if saved.Asked || !addr.IsValid() {
		if _, err := t.claim(now, saved.Topic, addr); err != nil {
			return err
		}
	}
	tp := t.makeTopic(saved.Topic)
	w := &tp.all
	if addr.IsValid() {
		s := t.makeSubscription(now, tp, addr)
		w, s.present, s.expires = &s.wish, saved.Present, min(saved.Expires, now+arrivalGrace)
	}
	t.tally(tp, w, -1)
	w.mode, w.start, w.limits = mode(m), saved.Start, limits{saved.MaxHz, saved.EveryNth}
	w.ids = slices.Clone(saved.IDs[max(len(saved.IDs)-maxIDs, 0):])
	t.tally(tp, w, +1)
	for publisher, remaining := range saved.Counters {
		guid, err := hex.DecodeString(publisher)
		if err != nil || len(guid) != 16 || remaining < 0 || remaining > maxCount || !addr.IsValid() {
			return errors.New("a publisher's counter is malformed")
		}
		if f := t.inherit(now, Key{saved.Topic, addr, rtps.GUIDFrom([16]byte(guid))}); f != nil {
			f.remaining = remaining
		}
	}
	return nil
}

// inherit returns a flow whose publisher discovery may take a while to find again.
func (t *Table) inherit(now time.Duration, k Key) *flow {
	f := t.view(k, Rule{}).flow
	if f == nil {
		if f = t.makeFlow(now, k); f != nil {
			f.awaited = now + arrivalGrace
		}
	}
	return f
}

func (t *Table) replay(now time.Duration, after uint64, charges []Charge) {
	t.charges = after
	for _, c := range slices.SortedFunc(slices.Values(charges), func(a, b Charge) int { return cmp.Compare(a.Serial, b.Serial) }) {
		if c.Serial <= t.charges {
			continue
		}
		if t.charges = c.Serial; !t.view(c.Key, Rule{}).counted {
			continue
		}
		if f := t.inherit(now, c.Key); f != nil && c.Refund {
			f.remaining = min(f.remaining+1, maxCount)
		} else if f != nil {
			f.remaining = max(f.remaining-1, 0)
		}
	}
}
