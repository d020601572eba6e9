package shaper_test

import (
	"flag"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/shaperd/shaperd/shaper"
)

// check runs a property on a fixed seed, unless the rapid flags say otherwise.
func check(t *testing.T, property func(*rapid.T)) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "1000"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			if err := flag.Set(name, value); err != nil {
				t.Fatal(err)
			}
		}
	}
	rapid.Check(t, property)
}

func oneOf[T any](t *rapid.T, label string, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, label)
}

func drawParams(t *rapid.T, periods ...time.Duration) shaper.Params {
	return shaper.Params{
		MaxTokens:     oneOf[int64](t, "max", 1, 2, 5, 20, unlimited, math.MaxInt64),
		TokensAdded:   oneOf[int64](t, "added", 1, 2, 3, 7, unlimited, math.MaxInt64/3),
		TokensLeaked:  oneOf[int64](t, "leaked", 0, 1, 2, 5, unlimited),
		BytesPerToken: oneOf[int64](t, "bytes", 1024, unlimited, 1400, math.MaxInt64),
		Period:        oneOf(t, "period", periods...),
		Scheduling:    oneOf(t, "scheduling", shaper.EDF, shaper.RoundRobin, shaper.HighestPriority),
		Scope:         oneOf(t, "scope", shaper.PerDestination, shaper.Shared),
	}
}

// Events fall on ticks, four to a period. A paced link spreads each event's
// packets over a small part of a tick, which must change nothing.
func TestAgainstReferenceModel(t *testing.T) {
	check(t, func(t *rapid.T) {
		const dests = 3
		p := drawParams(t, time.Second, shaper.Infinite, year, 4, 0)
		tick := p.Period / 4
		if tick <= 0 {
			tick = time.Second
		}
		var link shaper.Rate
		var settle time.Duration
		if tick > ms && rapid.Bool().Draw(t, "paced") {
			link, settle = shaper.Rate{PacketsPerSecond: 10_000}, tick/4
		}
		s, m := newSim(t, link), newModel(p, dests)
		c := s.controller(p)
		if p.Period > 0 {
			m.replenish()
		}
		var known [dests]*shaper.Destination
		compare := func() {
			s.run(settle)
			compareSent(t, s, m)
			for d, b := range m.buckets {
				// Counts too large to matter saturate, where the model's go on.
				if !b.endless && b.tokens.BitLen() < 32 {
					want(t, "tokens", c.Tokens(s.now, known[d]), max(0, b.tokens.Int64()))
				}
			}
		}
		ticks := 0
		for range rapid.IntRange(1, 60).Draw(t, "events") {
			for range oneOf(t, "ticks", 1, 1, 2, 3, 17) {
				if ticks++; ticks%4 == 0 && p.Period > 0 {
					m.replenish()
				}
			}
			s.run(time.Duration(ticks)*tick - s.now)
			if len(s.sent) > 0 || len(m.sent) > 0 { // else leave the replenishments to be caught up on
				compare()
			}
			switch event := oneOf(t, "event", "arrive", "arrive", "arrive", "flow", "trigger"); {
			case event == "trigger":
				c.Trigger(s.now)
				m.replenish()
			case event == "flow" || len(m.flows) == 0:
				d := rapid.IntRange(0, dests-1).Draw(t, "destination")
				if known[d] == nil {
					known[d] = s.dest()
				}
				o := shaper.FlowOptions{Controller: c, Priority: oneOf(t, "priority", 0, 1, -1), LatencyBudget: tick * oneOf[time.Duration](t, "budget", 0, 1, 6)}
				s.source(known[d], o)
				m.addFlow(d, o)
			default:
				f := m.flows[rapid.IntRange(0, len(m.flows)-1).Draw(t, "flow")]
				n, size := oneOf(t, "samples", 1, 2, 6), oneOf(t, "size", 50, 1024, 1025, 9000)
				s.sources[f.id].push(n, size)
				f.queue = append(f.queue, slices.Repeat([]sample{{s.now, size}}, n)...)
				m.send(m.buckets[f.dest])
			}
			compare()
		}
	})
}

// compareSent requires the same packets since the last call, and the same order
// within each bucket. The order within a batch is the link's to choose.
func compareSent(t *rapid.T, s *sim, m *model) {
	t.Helper()
	var got []int
	for _, p := range s.sent {
		got = append(got, p.opener)
	}
	for _, flows := range [][]int{got, m.sent} {
		if m.BytesPerToken == unlimited {
			slices.Sort(flows)
		} else if m.Scope == shaper.PerDestination {
			slices.SortStableFunc(flows, func(x, y int) int { return m.flows[x].dest - m.flows[y].dest })
		}
	}
	if !slices.Equal(got, m.sent) {
		t.Fatalf("at %v: sent %v, the model %v", s.now, got, m.sent)
	}
	s.sent, m.sent = nil, nil
}

// Whatever is changed in mid-stream, Wake stays truthful (sim.run checks that),
// only flows with released samples are chosen, and nothing is left stranded.
func TestChangesStrandNothing(t *testing.T) {
	check(t, func(t *rapid.T) {
		rate := func() shaper.Rate {
			return oneOf(t, "rate", shaper.Rate{}, bits(mbit), bits(30*mbit), shaper.Rate{PacketsPerSecond: 200})
		}
		params := func() shaper.Params { return drawParams(t, 10*ms, shaper.Infinite, ms/10, 0) }
		s := newSim(t, rate())
		s.packTo = 1024
		controllers := []*shaper.Controller{s.controller(params()), s.controller(params()), nil}
		dests := []*shaper.Destination{s.dest(), s.NewDestination(0, rate()), s.NewDestination(0, rate())}
		options := func(tag int) shaper.FlowOptions {
			return shaper.FlowOptions{
				Controller: oneOf(t, "controller", controllers...), Priority: oneOf(t, "priority", 0, 0, 1),
				LatencyBudget: oneOf(t, "budget", 0, 5*ms), Urgent: oneOf(t, "urgent", false, false, true),
				Lane: oneOf[uint64](t, "lane", 1, 0, 2), Tag: tag,
			}
		}
		for i := range 9 {
			s.source(dests[i%3], options(i))
		}
		reopen := func(i int) { s.sources[i] = &source{Flow: s.NewFlow(dests[i%3], options(i)), sim: s} }
		for range 80 {
			i := rapid.IntRange(0, 8).Draw(t, "index")
			switch f := s.sources[i]; rapid.IntRange(0, 15).Draw(t, "event") {
			case 0, 1, 2:
				s.run(oneOf(t, "wait", ms, 0, 25*ms))
			case 3:
				s.set(controllers[i%2], params())
			case 4:
				controllers[i%2].Trigger(s.now)
			case 5:
				f.Set(s.now, options(i))
			case 6:
				dests[i%3].SetRate(s.now, rate())
			case 7:
				f.Close(s.now)
				reopen(i)
			case 8:
				dests[i%3].Close(s.now)
				dests[i%3] = s.NewDestination(s.now, rate())
				for j := i % 3; j < 9; j += 3 {
					reopen(j)
				}
			case 9:
				controllers[i%2].Close()
				controllers[i%2] = s.controller(params())
			case 10:
				s.Next(s.now) // left open across the next event
				s.Companion(s.now)
			case 11:
				f.queue = f.queue[len(f.queue)/2+len(f.queue)%2:]
				f.report()
			default:
				f.push(oneOf(t, "samples", 1, 8), oneOf(t, "size", 100, 1000, 5000))
			}
		}
		for range 5000 {
			if !slices.ContainsFunc(s.sources, func(f *source) bool { return len(f.queue) > 0 }) {
				want(t, "wake with nothing queued", s.Wake(s.now), shaper.Never)
				return
			}
			for _, c := range controllers[:2] {
				if c.Params().Period == shaper.Infinite {
					c.Trigger(s.now)
				}
			}
			// No packet may go before Wake says so, give or take the batching.
			if wake := s.Wake(s.now); wake > s.now+2*ms {
				s.now = min(wake-ms-1, s.now+time.Second)
				want(t, "next before the wake-up", s.Next(s.now), nil)
			}
			s.run(20 * ms)
		}
		t.Fatalf("samples are stranded")
	})
}
