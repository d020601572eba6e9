package poll

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// Apply carries out a request. Neither the topic nor the subscriber need exist
// yet. An error that does not wrap ErrFull says what is wrong with the request.
func (t *Table) Apply(now time.Duration, r Request) error {
	r.Subscriber = host(r.Subscriber)
	if err := r.validate(); err != nil {
		return err
	}
	altered, err := t.apply(now, r)
	if altered && t.changed != nil {
		t.changed()
	}
	return err
}

func (t *Table) apply(now time.Duration, r Request) (altered bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	w, err := t.claim(now, r.Topic, r.Subscriber)
	if err != nil {
		t.refused++
		return false, err
	}
	if r.ID != "" && w.repeats(r.ID) {
		return false, nil
	}
	everyone := !r.Subscriber.IsValid()
	if r.Op == Add {
		for _, k := range r.Matched {
			if k.Topic == r.Topic && (everyone || host(k.Subscriber) == r.Subscriber) && t.view(k, Rule{}).flow == nil {
				t.makeFlow(now, k)
			}
		}
	}

	// Any is read without the lock, and must not dip while wishes are retallied.
	t.filters.Add(1)
	tp := t.topics[r.Topic]
	switch {
	case !everyone:
		t.amendSubscription(tp, tp.subs[r.Subscriber], r)
	case r.Op == Limit: // the operator's, so kept apart from the subscribers' own
		t.amend(tp, w, r, 0)
	default:
		left := w.start
		for _, s := range tp.subs {
			left = min(left, s.left())
			t.amendSubscription(tp, s, r)
		}
		t.amend(tp, w, r, left)
	}
	t.filters.Add(-1)
	t.version.Add(1)
	return true, nil
}

// claim returns the wish that a request names, within the bounds on state.
func (t *Table) claim(now time.Duration, name string, addr netip.Addr) (*wish, error) {
	known := false
	if tp := t.topics[name]; tp != nil {
		s := tp.subs[addr]
		known = s != nil && s.asked || !addr.IsValid() && tp.all.asked
	}
	switch {
	case known:
	case t.asked[addr] >= maxAskedEach:
		return nil, fmt.Errorf("%w: one caller may poll %d topics", ErrFull, maxAskedEach)
	case t.nAsked >= maxAsked && addr.IsValid(): // callers cannot crowd out the operator
		return nil, fmt.Errorf("%w: %d subscriptions are polled already", ErrFull, maxAsked)
	default:
		t.asked[addr]++
		t.nAsked++
	}
	tp := t.makeTopic(name)
	w := &tp.all
	if addr.IsValid() {
		s := t.makeSubscription(now, tp, addr)
		s.expires = now + arrivalGrace
		w = &s.wish
	}
	w.asked = true
	return w, nil
}

// repeats reports whether the request id was seen before, and remembers it.
func (w *wish) repeats(name string) bool {
	sum := sha256.Sum256([]byte(name)) // the same in the next process
	id := binary.BigEndian.Uint64(sum[:])
	if slices.Contains(w.ids, id) {
		return true
	}
	if len(w.ids) == maxIDs {
		w.ids = slices.Delete(w.ids, 0, 1)
	}
	w.ids = append(w.ids, id)
	return false
}

// left returns the lowest counter. An Add builds on it for publishers yet to
// come, so that one that restarts does not replay every poll ever made.
func (s *subscription) left() int64 {
	left := s.start
	for _, f := range s.flows {
		left = min(left, f.remaining)
	}
	return left
}

func (t *Table) amendSubscription(tp *topic, s *subscription, r Request) {
	t.amend(tp, &s.wish, r, s.left())
	for _, f := range s.flows {
		switch r.Op {
		case Set, Restore:
			f.remaining, f.spent = s.start, 0
		case Add:
			f.remaining = min(f.remaining+r.Count, maxCount)
		}
	}
}

func (t *Table) amend(tp *topic, w *wish, r Request, left int64) {
	t.tally(tp, w, -1)
	switch r.Op {
	case Set:
		w.mode, w.start = counted, r.Count
	case Add:
		w.mode, w.start = counted, min(left+r.Count, maxCount)
	case Restore:
		w.mode, w.start, w.limits = restored, 0, limits{}
	case Limit:
		w.limits = limits{r.MaxHz, r.EveryNth}
	}
	t.tally(tp, w, +1)
}
