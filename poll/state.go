package poll

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	maxAskedEach = 256     // topics with a request, for one subscriber or for "all"
	maxAsked     = 4096    // the same, over all subscribers
	maxFlows     = 1 << 18 // pairs of publisher and subscriber that are counted or limited
	maxIDs       = 256     // remembered for each topic and subscriber
)

type mode uint8

const (
	byRule mode = iota
	counted
	restored
)

// A wish is the sum of the requests made for one subscriber, or for all.
type wish struct {
	mode   mode
	start  int64 // the counter of a publisher that is new
	limits limits
	asked  bool     // a request named it, so it counts toward the bounds
	ids    []uint64 // hashes of the latest request ids, oldest first
}

func (w *wish) filters() bool { return w.mode == counted || !w.limits.none() }

type topic struct {
	all     wish // new subscriptions take its mode and start
	subs    map[netip.Addr]*subscription
	filters int
}

type subscription struct {
	wish
	flows   map[rtps.GUID]*flow
	expires time.Duration
	present bool // when Expire last looked
}

// A view is what holds for one key. It has the state that exists, and makes none.
type view struct {
	sub       *subscription
	flow      *flow
	counted   bool
	remaining int64
	limits    limits
}

func (t *Table) view(k Key, r Rule) view {
	v := view{counted: r.Polled, limits: limits{r.MaxHz, r.EveryNth}}
	tp := t.topics[k.Topic]
	if tp == nil {
		return v
	}
	w := &tp.all
	v.limits = v.limits.and(w.limits)
	if v.sub = tp.subs[host(k.Subscriber)]; v.sub != nil {
		w = &v.sub.wish
		v.limits = v.limits.and(w.limits)
		v.flow = v.sub.flows[k.Publisher]
	}
	switch w.mode {
	case restored:
		v.counted = false
	case counted:
		v.counted, v.remaining = true, w.start
		if v.flow != nil {
			v.remaining = v.flow.remaining
		}
	}
	return v
}

func (t *Table) makeTopic(name string) *topic {
	tp := t.topics[name]
	if tp == nil {
		tp = &topic{subs: map[netip.Addr]*subscription{}}
		t.topics[name] = tp
	}
	return tp
}

func (t *Table) makeSubscription(now time.Duration, tp *topic, addr netip.Addr) *subscription {
	s := tp.subs[addr]
	if s == nil {
		s = &subscription{
			wish:    wish{mode: tp.all.mode, start: tp.all.start},
			flows:   map[rtps.GUID]*flow{},
			expires: now + leaveGrace,
		}
		tp.subs[addr] = s
		t.tally(tp, &s.wish, +1)
	}
	return s
}

// makeFlow adds a flow that does not exist, or returns nil if the table is full.
func (t *Table) makeFlow(now time.Duration, k Key) *flow {
	if t.nFlows >= maxFlows {
		t.refused++
		return nil
	}
	s := t.makeSubscription(now, t.makeTopic(k.Topic), host(k.Subscriber))
	f := &flow{remaining: s.start}
	s.flows[k.Publisher] = f
	t.nFlows++
	return f
}

// tally enters a wish in the counts behind Requested and Any, or takes it out.
func (t *Table) tally(tp *topic, w *wish, sign int) {
	if w.filters() {
		tp.filters += sign
		t.filters.Add(int64(sign))
	}
}
