package poll

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

var (
	laptop, base = netip.MustParseAddr("192.0.2.7"), netip.MustParseAddr("192.0.2.8")
	everyone     netip.Addr
)

const camera = "rt/camera"

func key(subscriber netip.Addr, publisher int) Key {
	return Key{camera, subscriber, rtps.GUID{Entity: rtps.EntityID(publisher)}}
}

// A rig is a table on a virtual clock.
type rig struct {
	*Table
	t    *testing.T
	now  time.Duration
	rule Rule
}

func newRig(t *testing.T, rule Rule) *rig { return &rig{NewTable(nil), t, time.Hour, rule} }

func (r *rig) apply(req Request) {
	r.t.Helper()
	if req.Topic == "" {
		req.Topic = camera
	}
	if err := r.Apply(r.now, req); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) ask(op Op, subscriber netip.Addr, count int64) {
	r.t.Helper()
	r.apply(Request{Op: op, Subscriber: subscriber, Count: count})
}

// expect offers 20 samples, 10 ms apart.
func (r *rig) expect(k Key, want int) {
	r.t.Helper()
	got := 0
	for range 20 {
		r.now += 10 * time.Millisecond
		if r.Admit(r.now, k, r.rule) <= Counted {
			got++
		}
	}
	if got != want {
		r.t.Errorf("%d of 20 samples passed to %s, want %d", got, k.Subscriber, want)
	}
}

func TestSetAddRestore(t *testing.T) {
	r := newRig(t, Rule{})
	r.expect(key(laptop, 1), 20)
	r.ask(Set, laptop, 3)
	r.expect(key(laptop, 1), 3)
	r.expect(key(laptop, 2), 3)
	r.expect(key(base, 1), 20)
	r.expect(Key{"rt/other", laptop, rtps.GUID{}}, 20)
	if !r.Any() || !r.Requested(camera) || r.Requested("rt/other") || r.ShutUntil(r.now, key(laptop, 1), r.rule) != math.MaxInt64 {
		t.Error("the topic does not show as shut")
	}
	r.ask(Add, laptop, 1)
	r.ask(Add, netip.AddrFrom16(laptop.As16()), 1)
	if polled, left := r.State(key(laptop, 1), r.rule); !polled || left != 2 || r.ShutUntil(r.now, key(laptop, 1), r.rule) > r.now {
		t.Errorf("polled is %t with %d left, want 2 and open", polled, left)
	}
	r.expect(key(laptop, 1), 2)
	r.ask(Set, laptop, 1) // replaces the 2 that publisher 2 has left
	r.expect(key(laptop, 2), 1)
	r.ask(Restore, laptop, 0)
	r.expect(key(laptop, 1), 20)
	if r.Any() || r.Requested(camera) {
		t.Error("a restored topic shows as requested")
	}
	r.ask(Add, laptop, 4)
	r.expect(key(laptop, 1), 4)
}

func TestPolledByRule(t *testing.T) {
	r := newRig(t, Rule{Polled: true})
	r.expect(key(laptop, 1), 0)
	r.apply(Request{Op: Limit, Subscriber: laptop, EveryNth: 2})
	r.expect(key(laptop, 1), 0)
	r.ask(Add, laptop, 2)
	r.expect(key(laptop, 1), 2)
	r.ask(Restore, laptop, 0)
	r.expect(key(laptop, 1), 20)
	r.expect(key(base, 1), 0)
	r.ask(Restore, everyone, 0)
	r.expect(key(base, 1), 20)
}

func TestForEveryone(t *testing.T) {
	r := newRig(t, Rule{})
	r.ask(Set, laptop, 9)
	r.ask(Set, everyone, 3)
	r.expect(key(laptop, 1), 3)
	r.expect(key(base, 1), 3)
	r.ask(Add, laptop, 1)
	r.ask(Add, everyone, 2)
	r.expect(key(laptop, 1), 3)
	r.expect(key(base, 1), 2)
	r.expect(key(base.Next(), 1), 2)
	r.ask(Restore, base, 0)
	r.expect(key(base, 1), 20)
	r.expect(key(laptop, 1), 0)
	r.ask(Restore, everyone, 0)
	r.expect(key(laptop, 1), 20)
	if r.Any() {
		t.Error("something is still requested")
	}
}

func TestLatePublishers(t *testing.T) {
	r := newRig(t, Rule{})
	r.ask(Set, laptop, 3)
	r.ask(Add, laptop, 2)
	r.expect(key(laptop, 1), 5)
	for range 10 {
		r.apply(Request{Op: Add, Subscriber: laptop, Count: 1, Matched: []Key{key(laptop, 1), key(laptop, 2), key(base, 2)}})
		r.expect(key(laptop, 1), 1)
	}
	r.expect(key(laptop, 2), 15) // there all along, and silent
	r.expect(key(laptop, 3), 1)  // new
	r.expect(key(base, 2), 20)
}

func TestRetryCountsOnce(t *testing.T) {
	changes := 0
	r := newRig(t, Rule{})
	r.Table = NewTable(func() { changes++; r.Requested(camera) })
	for _, op := range []Op{Set, Add} {
		req := Request{Op: op, Subscriber: laptop, Count: 2, ID: fmt.Sprint("id", op)}
		r.apply(req)
		r.expect(key(laptop, 1), 2)
		version := r.Version()
		r.apply(req)
		r.expect(key(laptop, 1), 0)
		if r.Version() != version {
			t.Error("a retry moved the version")
		}
		req.Subscriber = base // ids are each caller's own
		r.apply(req)
		r.expect(key(base, 1), 2)
	}
	if changes != 4 {
		t.Errorf("told of %d changes, want 4", changes)
	}
}

func TestRefund(t *testing.T) {
	r := newRig(t, Rule{})
	r.ask(Set, laptop, 1)
	r.expect(key(laptop, 1), 1)
	r.Refund(key(laptop, 1))
	r.Refund(key(laptop, 1)) // only one was paid
	r.expect(key(laptop, 1), 1)
	r.ask(Set, laptop, 0)
	r.Refund(key(laptop, 1))
	r.expect(key(laptop, 1), 0)
}

func TestExpiry(t *testing.T) {
	r := newRig(t, Rule{})
	subscribed, alive := false, true
	pass := func(d time.Duration) {
		for end := r.now + d; r.now < end; r.now += time.Second {
			r.Expire(r.now, func(string, netip.Addr) bool { return subscribed }, func(rtps.GUID) bool { return alive })
		}
	}
	stands := func(when string, want bool) {
		t.Helper()
		if polled, _ := r.State(key(laptop, 1), r.rule); polled != want {
			t.Errorf("%s, polled is %t", when, polled)
		}
	}
	r.ask(Set, laptop, 1)
	pass(4 * time.Minute)
	stands("before the subscriber comes", true)
	subscribed = true
	r.expect(key(laptop, 1), 1)
	pass(time.Hour)
	r.expect(key(laptop, 1), 0)
	alive = false
	pass(time.Second)
	if r.nFlows != 0 {
		t.Error("a dead publisher's counter is kept")
	}
	subscribed = false
	pass(10 * time.Second)
	stands("soon after it left", true)
	version := r.Version()
	pass(10 * time.Second)
	stands("long after it left", false)
	if r.Version() == version {
		t.Error("expiry left the version alone")
	}
	r.ask(Set, laptop, 0)
	pass(6 * time.Minute)
	stands("when it never came", false)
	if len(r.topics)+len(r.asked)+r.nAsked != 0 || r.Any() {
		t.Error("state is left over")
	}
	r.ask(Set, everyone, 0)
	pass(time.Hour)
	stands("after a request for everyone", true)
}

func TestBounds(t *testing.T) {
	r := newRig(t, Rule{})
	full := func(req Request) {
		t.Helper()
		if err := r.Apply(r.now, req); !errors.Is(err, ErrFull) {
			t.Errorf("got %v, want ErrFull", err)
		}
	}
	caller := laptop
	for range maxAsked / maxAskedEach {
		for i := range maxAskedEach {
			r.apply(Request{Op: Set, Topic: fmt.Sprint(i), Subscriber: caller})
		}
		full(Request{Op: Set, Topic: camera, Subscriber: caller})
		caller = caller.Next()
	}
	full(Request{Op: Set, Topic: camera, Subscriber: caller})
	for i := range 2 * maxIDs {
		r.apply(Request{Op: Add, Topic: "0", Subscriber: laptop, Count: maxCount, ID: fmt.Sprint(i)})
	}
	if s := r.topics["0"].subs[laptop]; len(s.ids) != maxIDs || s.start != maxCount || len(r.topics) != maxAskedEach {
		t.Errorf("%d ids, a counter of %d and %d topics", len(s.ids), s.start, len(r.topics))
	}
	r.ask(Set, everyone, 5)
	r.nFlows = maxFlows
	r.expect(key(base, 1), 0)
	if r.Refused() == 0 {
		t.Error("refusals are not counted")
	}
}

func TestBadRequests(t *testing.T) {
	table := NewTable(func() { t.Error("a bad request changed the table") })
	for want, req := range map[string]Request{
		"operation":        {Topic: camera},
		"no topic":         {Op: Set},
		"longer than 256":  {Op: Set, Topic: strings.Repeat("a", 257)},
		"pattern":          {Op: Set, Topic: "rt/*"},
		"cannot be polled": {Op: Set, Topic: "ros_discovery_info"},
		"needs all of it":  {Op: Limit, Topic: "rt/ros_discovery_info", MaxHz: 1},
		"one host":         {Op: Set, Topic: camera, Subscriber: netip.MustParseAddr("239.255.0.1")},
		"count -1":         {Op: Add, Topic: camera, Count: -1},
		"count 92":         {Op: Add, Topic: camera, Count: math.MaxInt64},
		"max_hz NaN":       {Op: Limit, Topic: camera, MaxHz: math.NaN()},
		"max_hz +Inf":      {Op: Limit, Topic: camera, MaxHz: math.Inf(1)},
		"max_hz -1":        {Op: Limit, Topic: camera, MaxHz: -1},
		"every_nth -1":     {Op: Limit, Topic: camera, EveryNth: -1},
		"request id":       {Op: Add, Topic: camera, ID: strings.Repeat("a", 129)},
	} {
		if err := table.Apply(0, req); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestAdmitDoesNotAllocate(t *testing.T) {
	r := newRig(t, Rule{MaxHz: 10, EveryNth: 2})
	r.ask(Set, laptop, 100)
	if n := testing.AllocsPerRun(1000, func() {
		r.now += 30 * time.Millisecond
		r.Admit(r.now, key(laptop, 1), r.rule)
		r.ShutUntil(r.now, key(laptop, 1), r.rule)
	}); n != 0 {
		t.Errorf("%v allocations a sample", n)
	}
}

func TestConcurrentPollsAreExact(t *testing.T) {
	r := newRig(t, Rule{Polled: true})
	var passed atomic.Int64
	var all sync.WaitGroup
	for range 4 {
		all.Go(func() {
			for range 200 {
				if err := r.Apply(r.now, Request{Op: Add, Topic: camera, Subscriber: laptop, Count: 1}); err != nil {
					t.Error(err)
				}
				r.Expire(r.now, func(string, netip.Addr) bool { return r.Requested(camera) }, func(rtps.GUID) bool { return true })
				for r.Admit(r.now, key(laptop, 1), r.rule) == Counted {
					passed.Add(1)
				}
			}
		})
	}
	if all.Wait(); passed.Load() != 800 {
		t.Errorf("800 polls passed %d samples", passed.Load())
	}
}
