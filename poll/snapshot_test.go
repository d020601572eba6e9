package poll

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// resumed returns the rig of a process that starts after a pause.
func (r *rig) resumed(s Snapshot, charges []Charge, pause time.Duration) *rig {
	r.t.Helper()
	var read Snapshot
	next := &rig{NewTable(nil), r.t, r.now + pause, r.rule}
	text, err := json.Marshal(s)
	if err == nil {
		err = json.Unmarshal(text, &read)
	}
	if err == nil {
		err = next.Resume(next.now, read, charges)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	return next
}

func (r *rig) restarted(pause time.Duration) *rig { return r.resumed(r.Snapshot(r.now), nil, pause) }

func (r *rig) look(subscribed, alive bool) {
	r.Expire(r.now, func(string, netip.Addr) bool { return subscribed }, func(rtps.GUID) bool { return alive })
}

// A table that crashes again and again gives the verdicts of one that never does.
func TestCrashesChangeNoCounter(t *testing.T) {
	subscribers := []netip.Addr{everyone, laptop, base, netip.MustParseAddr("2001:db8::7")}
	for seed := range uint64(40) {
		random, rule := rand.New(rand.NewPCG(seed, 0)), Rule{Polled: seed%2 == 0}
		steady, crashing := newRig(t, rule), newRig(t, rule)
		var saved Snapshot
		var charges []Charge
		record := func(c Charge) { charges = append(charges, c) }
		crashing.OnCharge(record)
		for step := range 300 {
			k := key(subscribers[1+random.IntN(3)], random.IntN(3))
			switch n := random.IntN(12); {
			case n == 0:
				random.Shuffle(len(charges), func(i, j int) { charges[i], charges[j] = charges[j], charges[i] })
				crashing = crashing.resumed(saved, charges, 0)
				crashing.OnCharge(record)
			case n < 3:
				req := Request{Op: Op(1 + random.IntN(3)), Subscriber: subscribers[random.IntN(4)], Count: random.Int64N(5), ID: fmt.Sprint(random.IntN(30))}
				for i := range 9 { // as discovery would list them
					req.Matched = append(req.Matched, key(subscribers[1+i/3], i%3))
				}
				steady.apply(req)
				crashing.apply(req)
				saved = crashing.Snapshot(crashing.now)
			default:
				want, got := steady.Admit(steady.now, k, rule), crashing.Admit(crashing.now, k, rule)
				if got != want {
					t.Fatalf("seed %d, step %d: verdict %d, want %d", seed, step, got, want)
				}
				if got == Counted && n == 3 {
					steady.Refund(k)
					crashing.Refund(k)
				}
			}
		}
	}
}

func TestLimitsSurviveARestart(t *testing.T) {
	r := newRig(t, Rule{})
	r.apply(Request{Op: Limit, EveryNth: 2})
	r.apply(Request{Op: Limit, Subscriber: laptop, MaxHz: 0.5})
	r = r.restarted(time.Second)
	r.expect(key(base, 1), 10)
	r.expect(key(laptop, 1), 1)
	r.ask(Restore, everyone, 0)
	if r.Any() {
		t.Error("something is still requested")
	}
}

func TestExpiryGoesOnAcrossRestarts(t *testing.T) {
	for name, c := range map[string]struct {
		looks []bool // whether the subscriber is there, each second
		pause time.Duration
		kept  time.Duration // after the restart, if it is not seen
	}{
		"yet to come":             {nil, time.Minute, 4 * time.Minute},
		"never came":              {nil, arrivalGrace, 0},
		"present":                 {[]bool{true}, time.Minute, leaveGrace},
		"present a long time ago": {[]bool{true}, arrivalGrace + time.Second, 0},
		"just left":               {[]bool{true, false}, 3 * time.Second, 10 * time.Second},
		"left":                    {[]bool{true, false}, leaveGrace, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Rule{})
			r.ask(Set, laptop, 0)
			r.apply(Request{Op: Set, Topic: "rt/all"})
			for _, here := range c.looks {
				before := r.Revision()
				if r.look(here, true); r.Revision() == before {
					t.Error("a coming or going left the revision as it was")
				}
				r.now += time.Second
			}
			r = r.restarted(c.pause)
			var kept time.Duration
			for ; r.Requested(camera) && kept < time.Hour; kept += time.Second {
				r.now += time.Second
				r.look(false, true)
			}
			if kept != c.kept || !r.Requested("rt/all") {
				t.Errorf("kept for %v, want %v, and the request for all for ever", kept, c.kept)
			}
		})
	}
}

func TestACounterWaitsForDiscoveryAfterARestart(t *testing.T) {
	r := newRig(t, Rule{})
	r.ask(Set, laptop, 3)
	r.expect(key(laptop, 1), 3)
	r = r.restarted(time.Second)
	r.look(true, false)
	r.expect(key(laptop, 1), 0)
	r.look(true, true)
	if r.look(true, false); r.nFlows != 0 {
		t.Error("a publisher that has left is kept")
	}
}

func TestSnapshotIsBounded(t *testing.T) {
	r := newRig(t, Rule{})
	r.apply(Request{Op: Set, Topic: "rt/\xff"})
	r.ask(Set, laptop, 2)
	for i := range maxSavedCounters + 1 {
		r.Admit(r.now, key(laptop, i), r.rule)
	}
	for i := range 1000 {
		for id := range 80 {
			r.apply(Request{Op: Add, Subscriber: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), Count: 1, ID: fmt.Sprint(id)})
		}
	}
	ids, counters := 0, 0
	for _, p := range r.Snapshot(r.now).Polls {
		ids, counters = ids+len(p.IDs), counters+len(p.Counters)
	}
	if ids > maxSavedIDs || counters > maxSavedCounters {
		t.Errorf("%d ids and %d counters", ids, counters)
	}
	r = r.restarted(0)
	r.expect(key(laptop, 1), 1)
	first := netip.MustParseAddr("10.0.0.0")
	r.apply(Request{Op: Add, Subscriber: first, Count: 1, ID: "79"})
	if _, left := r.State(key(first, 1), r.rule); left != 80 {
		t.Errorf("%d left after a retry, want 80", left)
	}
}

func TestResumeRefusesNonsense(t *testing.T) {
	good := Saved{Topic: camera, Subscriber: laptop, Asked: true, Mode: "counted", Expires: time.Minute}
	for name, spoil := range map[string]func(*Saved){
		"no topic":     func(s *Saved) { s.Topic = "" },
		"mode":         func(s *Saved) { s.Mode = "sometimes" },
		"start":        func(s *Saved) { s.Start = -1 },
		"max_hz":       func(s *Saved) { s.MaxHz = -1 },
		"short GUID":   func(s *Saved) { s.Counters = map[string]int64{"0102": 1} },
		"counter":      func(s *Saved) { s.Counters = map[string]int64{fmt.Sprintf("%032x", 1): -1} },
		"a group":      func(s *Saved) { s.Subscriber = netip.MustParseAddr("239.255.0.1") },
		"all, counted": func(s *Saved) { s.Subscriber, s.Counters = everyone, map[string]int64{fmt.Sprintf("%032x", 1): 1} },
	} {
		polls, table := slices.Repeat([]Saved{good}, 2), NewTable(nil)
		if spoil(&polls[1]); table.Resume(0, Snapshot{Polls: polls}, nil) == nil || table.Any() {
			t.Errorf("%s was taken", name)
		}
	}
}
