package shaper_test

import (
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

func TestValidate(t *testing.T) {
	for name, spoil := range map[string]func(*shaper.Params){
		"max_tokens is 0":                func(p *shaper.Params) { p.MaxTokens = 0 },
		"tokens_added_per_period is 0":   func(p *shaper.Params) { p.TokensAdded = 0 },
		"tokens_leaked_per_period is -2": func(p *shaper.Params) { p.TokensLeaked = -2 },
		"bytes_per_token is 1023":        func(p *shaper.Params) { p.BytesPerToken = 1023 },
		"period is -2ns":                 func(p *shaper.Params) { p.Period = -2 },
		"period is 8760h0m1s":            func(p *shaper.Params) { p.Period = year + time.Second },
		"scheduling is Scheduling(3)":    func(p *shaper.Params) { p.Scheduling = 3 },
		"scope is Scope(2)":              func(p *shaper.Params) { p.Scope = 2 },
	} {
		s, c, _ := single(t, shaper.Defaults())
		p := shaper.Defaults()
		spoil(&p)
		_, err := s.NewController(0, p)
		for _, err := range []error{err, c.Set(0, p)} {
			if err == nil || !strings.HasPrefix(err.Error(), name) {
				t.Errorf("got %v, want %q", err, name)
			}
		}
		want(t, "params after a refusal", c.Params(), shaper.Defaults())
	}
}

func TestDefaultsAndNames(t *testing.T) {
	p := shaper.Defaults()
	want(t, "defaults", p, batches(unlimited, unlimited, 0, time.Second))
	want(t, "names", strings.Join([]string{
		p.Scheduling.String(), shaper.RoundRobin.String(), shaper.HighestPriority.String(), p.Scope.String(), shaper.Shared.String(),
	}, " "), "edf rr hpf destination shared")
	_, ok := shaper.Builtin("telemetry")
	want(t, "unknown built-in", ok, false)
}

func TestScheduling(t *testing.T) {
	for scheduling, order := range map[shaper.Scheduling]string{
		shaper.RoundRobin:      "abcdabcd",
		shaper.EDF:             "cdcdaabb", // deadlines 50, 61, 12 and 12 ms
		shaper.HighestPriority: "bcbcadad",
	} {
		for _, scope := range []shaper.Scope{shaper.PerDestination, shaper.Shared} {
			p := bucket(1, 1, 0, shaper.Infinite)
			p.Scheduling, p.Scope = scheduling, scope
			s := newSim(t, shaper.Rate{})
			c, d := s.controller(p), s.dest()
			for _, o := range []shaper.FlowOptions{
				{LatencyBudget: 50 * ms},
				{LatencyBudget: 60 * ms, Priority: 2},
				{LatencyBudget: 10 * ms, Priority: 2},
				{LatencyBudget: 9 * ms},
			} {
				if o.Controller = c; scope == shaper.Shared {
					d = s.dest()
				}
				s.source(d, o).push(2, 100)
				s.run(ms)
			}
			for range 8 {
				c.Trigger(s.now)
				s.run(ms)
			}
			want(t, scheduling.String()+" "+scope.String(), s.order(), order)
		}
	}
}

func TestScope(t *testing.T) {
	for scope, each := range map[shaper.Scope]int{shaper.PerDestination: 1000, shaper.Shared: 500} {
		p := bucket(10, 10, 0, 10*ms)
		p.Scope = scope
		s := newSim(t, bits(50*mbit))
		c := s.controller(p)
		a, b := s.under(c, s.dest()).flood(1024), s.under(c, s.dest()).flood(1024)
		s.run(time.Second - 1)
		want(t, "first destination", a.samples, each)
		want(t, "second destination", b.samples, each)
	}
}

func TestNewDestinationStandsAsAnIdleOne(t *testing.T) {
	for _, p := range []shaper.Params{
		bucket(100, 10, 0, 10*ms), bucket(25, 10, 0, 10*ms), bucket(100, 10, 3, 10*ms),
		bucket(100, 10, unlimited, 10*ms), bucket(100, 10, 0, shaper.Infinite),
	} {
		s, c, old := single(t, p)
		c.Trigger(0)
		s.run(35 * ms)
		fresh := s.under(c, s.dest()).flood(100)
		old.flood(100)
		s.run(0)
		want(t, "burst", fresh.samples, old.samples)
		s.run(7 * ms)
		want(t, "after the next replenishment", fresh.samples, old.samples)
	}
}

func TestForgettingGrantsNoBurst(t *testing.T) {
	for _, most := range []int64{10, unlimited} {
		s := newSim(t, shaper.Rate{})
		c := s.controller(bucket(most, 10, 0, time.Second))
		for range 100 {
			d := s.dest()
			f := s.under(c, d).flood(100)
			s.run(25 * ms)
			f.Close(s.now)
			s.under(c, d).flood(100)
			s.run(24 * ms)
			d.Close(s.now)
		}
		want(t, "packets in five periods", len(s.sent), 50)
	}
}

func TestSetLosesNothing(t *testing.T) {
	shared := bucket(2, 2, 0, 10*ms)
	shared.Scope, shared.Scheduling = shaper.Shared, shaper.RoundRobin
	all := []shaper.Params{
		builtin(t, "default"), builtin(t, "fixed_rate"), builtin(t, "on_demand"),
		shared, bucket(1, 1, 0, 0), bucket(3, 3, unlimited, 20*ms), batches(1, 1, 0, 50*ms),
	}
	for _, from := range append(all, bucket(1, 1, 0, year)) {
		for _, to := range all {
			s := newSim(t, bits(mbit))
			c := s.controller(from)
			s.run(ms)
			s.under(c, s.dest()).push(20, 1000)
			s.under(c, s.dest()).push(20, 1000)
			s.run(30 * ms)
			s.set(c, to)
			if to.Period == shaper.Infinite {
				c.Trigger(s.now)
			}
			if s.run(2 * time.Second); len(s.sent) != 40 {
				t.Errorf("from %+v to %+v: %d of 40 sent", from, to, len(s.sent))
			}
		}
	}
}

func TestSetTakesEffectAtOnce(t *testing.T) {
	s, c, f := single(t, bucket(50, 50, 0, time.Second))
	s.set(c, bucket(5, 5, 0, time.Second))
	want(t, "under a lower cap", f.push(100, 100).sim.run(0), 5)
	s.set(c, bucket(6, 6, 0, time.Second))
	want(t, "a change is no replenishment", s.run(0), 0)
	s.set(c, builtin(t, "default"))
	want(t, "opened", s.run(0), 95)
	s.set(c, builtin(t, "on_demand"))
	want(t, "closed", f.push(1, 100).sim.run(time.Minute), 0)
}

func TestSetClosesAControllerInMidStream(t *testing.T) {
	s := newSim(t, bits(mbit))
	c := s.controller(shaper.Defaults())
	s.under(c, s.dest()).push(1000, 1000)
	s.run(100 * ms)
	s.set(c, batches(unlimited, unlimited, 0, shaper.Infinite))
	want(t, "packets", s.run(time.Minute), 0)
}

func TestFlowsOutliveTheirController(t *testing.T) {
	s := newSim(t, shaper.Rate{})
	first, second := s.controller(builtin(t, "on_demand")), s.controller(bucket(2, 2, 0, year))
	f := s.under(first, s.dest()).push(5, 100)
	f.Set(0, shaper.FlowOptions{Controller: second})
	want(t, "moved", s.run(0), 2)
	second.Close()
	want(t, "freed", s.run(0), 3)
	want(t, "wake", s.Wake(0), shaper.Never)
}

func TestSmallSamplesShareAToken(t *testing.T) {
	s := newSim(t, shaper.Rate{})
	s.packTo = 1024
	c, d := s.controller(bucket(1, 1, 0, time.Second)), s.dest()
	for range 10 {
		s.source(d, shaper.FlowOptions{Controller: c, Lane: 7400}).push(1, 50)
	}
	s.run(0)
	want(t, "packets", len(s.sent), 1)
	want(t, "samples", s.sent[0].samples, 10)
}

func TestCompanionsShareLaneDestinationAndController(t *testing.T) {
	s := newSim(t, shaper.Rate{})
	p := bucket(9, 9, 0, time.Second)
	p.Scheduling = shaper.HighestPriority
	c, d := s.controller(p), s.dest()
	add := func(d *shaper.Destination, c *shaper.Controller, lane uint64, priority int) *shaper.Flow {
		return s.source(d, shaper.FlowOptions{Controller: c, Lane: lane, Priority: priority}).push(1, 50).Flow
	}
	opener, third, second := add(d, c, 1, 9), add(d, c, 1, 1), add(d, c, 1, 2)
	add(d, c, 2, 0)
	add(d, c, 0, 0)
	add(d, nil, 1, 0)
	add(d, s.controller(p), 1, 0)
	add(s.dest(), c, 1, 0)
	for range 2 { // an abandoned packet changes nothing
		want(t, "opener", s.Next(0), opener)
		for _, f := range []*shaper.Flow{second, third} {
			want(t, "companion", s.Companion(0), f)
			f.Ready(0, 1)
		}
		want(t, "one more", s.Companion(0), nil)
	}
}

func TestUnreleasedFlowIsNoCompanion(t *testing.T) {
	s := newSim(t, shaper.Rate{})
	c, d := s.controller(builtin(t, "on_demand")), s.dest()
	s.source(d, shaper.FlowOptions{Controller: c, Lane: 1}).push(1, 50)
	c.Trigger(0)
	s.source(d, shaper.FlowOptions{Controller: c, Lane: 1}).push(1, 50)
	want(t, "opener", s.Next(0).Tag(), 0)
	want(t, "companion", s.Companion(0), nil)
}

func TestClosedFlowStaysClosed(t *testing.T) {
	s := newSim(t, bits(8000))
	d := s.dest()
	f := s.plain(d).push(1, 100)
	d.Close(0)
	f.Close(0)
	f.Set(0, shaper.FlowOptions{Priority: 1})
	f.Ready(0, 0)
	want(t, "wake", s.Wake(0), shaper.Never)
}
