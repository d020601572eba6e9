package radio

import (
	"flag"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

const ms = time.Millisecond

type arrival struct {
	id int
	at time.Duration
}

// drain receives all that arrives by a time, waking only when Next says to.
func drain(c *Channel[int], until time.Duration) (got []arrival) {
	for now, ok := c.Next(); ok && now <= until; now, ok = c.Next() {
		if id, at, ok := c.Receive(now); ok {
			got = append(got, arrival{id, at})
		}
	}
	return got
}

// play sends count packets, one every so often, and returns what arrives.
func play(config Config, count, size int, every time.Duration) (got []arrival, stats Stats) {
	c := NewChannel[int](config, 1)
	for id := range count {
		now := time.Duration(id) * every
		got = append(got, drain(c, now)...)
		c.Send(now, size, id)
	}
	return append(got, drain(c, never)...), c.Stats(never)
}

func near(t *testing.T, what string, got, want, within float64) {
	t.Helper()
	if math.Abs(got-want) > within {
		t.Errorf("%s is %v, want %v within %v", what, got, want, within)
	}
}

func TestArrivals(t *testing.T) {
	trace := mustRead(t, "2\n2\n5\n10\n")
	for name, c := range map[string]struct {
		config      Config
		count, size int
		every       time.Duration
		want        []arrival
	}{
		"perfect":         {Config{}, 2, 1000, ms, []arrival{{0, 0}, {1, ms}}},
		"rate and delay":  {Config{Rate: 8e6, Delay: 5 * ms}, 3, 1000, 0, []arrival{{0, 6 * ms}, {1, 7 * ms}, {2, 8 * ms}}},
		"idle earns none": {Config{Rate: 8e6}, 2, 1000, 9 * ms, []arrival{{0, ms}, {1, 10 * ms}}},
		"shallow buffer":  {Config{Rate: 8e6, Buffer: 2500}, 5, 1000, 0, []arrival{{0, ms}, {1, 2 * ms}}},
		"policer":         {Config{Policer: Policer{Rate: 4e6, Burst: 1600}}, 5, 1000, ms, []arrival{{0, 0}, {1, ms}, {3, 3 * ms}}},
		"trace repeats":   {Config{Trace: trace}, 5, 1500, 0, []arrival{{0, 2 * ms}, {1, 2 * ms}, {2, 5 * ms}, {3, 10 * ms}, {4, 12 * ms}}},
		"slots shared":    {Config{Trace: trace}, 5, 1000, 0, []arrival{{0, 2 * ms}, {1, 2 * ms}, {2, 2 * ms}, {3, 5 * ms}, {4, 10 * ms}}},
		"slots expire":    {Config{Trace: trace}, 3, 100, 10 * ms, []arrival{{0, 2 * ms}, {1, 10 * ms}, {2, 20 * ms}}},
		"outage loses":    {Config{Outage: Outage{At: ms, For: 2 * ms, Every: 4 * ms}}, 8, 100, ms, []arrival{{0, 0}, {3, 3 * ms}, {4, 4 * ms}, {7, 7 * ms}}},
		"outage holds":    {Config{Rate: 8e6, Outage: Outage{At: 2 * ms, For: 8 * ms, Hold: true}}, 3, 1000, 0, []arrival{{0, ms}, {1, 11 * ms}, {2, 12 * ms}}},
		"trace held":      {Config{Trace: trace, Outage: Outage{For: 3 * ms, Hold: true}}, 2, 1500, 0, []arrival{{0, 5 * ms}, {1, 10 * ms}}},
		"all lost":        {Config{Loss: 1}, 3, 100, ms, nil},
	} {
		if got, _ := play(c.config, c.count, c.size, c.every); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestLossAndItsRuns(t *testing.T) {
	const count = 300_000
	for run, want := range map[float64]float64{0: 1 / 0.97, 10: 10} {
		got, stats := play(Config{Loss: 0.03, LossRun: run}, count, 100, ms)
		runs := 0
		for i := 1; i < len(got); i++ {
			if got[i].id != got[i-1].id+1 {
				runs++
			}
		}
		near(t, "loss", float64(count-len(got))/count, 0.03, 0.004)
		near(t, "the mean run", float64(stats.Lost)/float64(runs), want, want/10)
	}
}

func TestLostPacketsUseTheBottleneck(t *testing.T) {
	got, stats := play(Config{Rate: 8e6, Loss: 0.5}, 100, 1000, 0)
	near(t, "the number lost", float64(stats.Lost), 50, 20)
	for _, a := range got {
		if a.at != time.Duration(a.id+1)*ms {
			t.Fatalf("packet %d came at %v", a.id, a.at)
		}
	}
}

func TestJitterReordersOnlyIfAsked(t *testing.T) {
	for _, reorder := range []bool{false, true} {
		got, _ := play(Config{Delay: 10 * ms, Jitter: 5 * ms, Reorder: reorder}, 1000, 100, ms)
		least, most := never, time.Duration(0)
		for _, a := range got {
			took := a.at - time.Duration(a.id)*ms
			least, most = min(least, took), max(most, took)
		}
		if len(got) != 1000 || least < 10*ms || least > 11*ms || most < 14*ms || most > 15*ms {
			t.Errorf("%d packets took from %v to %v", len(got), least, most)
		}
		if slices.IsSortedFunc(got, func(a, b arrival) int { return a.id - b.id }) == reorder {
			t.Errorf("wrong order with Reorder %v", reorder)
		}
	}
}

func TestSetKeepsWhatIsQueued(t *testing.T) {
	c := NewChannel[int](Config{Rate: 8e6}, 1)
	for id := range 4 {
		c.Send(0, 1000, id)
	}
	c.Set(3*ms/2, Config{Trace: mustRead(t, "10\n")})
	want := []arrival{{0, ms}, {1, 2 * ms}, {2, 23 * ms / 2}, {3, 43 * ms / 2}}
	if got := drain(c, never); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestPacketsInFlightAreBounded(t *testing.T) {
	if got, stats := play(Config{Delay: time.Hour}, maxPackets+5, 1, 0); len(got) != maxPackets || stats.Overflowed != 5 {
		t.Errorf("%d arrived: %+v", len(got), stats)
	}
}

func TestAFullLinkCarriesItsCapacity(t *testing.T) {
	const span = 20 * time.Second
	trace, outage := LTE(1, 5e6, 7*time.Second), Outage{At: time.Second, For: time.Second, Every: 3 * time.Second}
	held := outage
	held.Hold = true
	for _, config := range []Config{
		{Rate: 5e6}, {Trace: trace}, {Rate: 5e6, Outage: outage}, {Trace: trace, Outage: held},
		{Policer: Policer{Rate: 5e6, Burst: 3000}}, {Rate: 9e6, Policer: Policer{Rate: 5e6, Burst: 3000}},
	} {
		got, _ := play(config, int(span/(ms/4)), 1200, ms/4)
		got = slices.DeleteFunc(got, func(a arrival) bool { return a.at > span })
		near(t, "the share carried", float64(len(got)*1200)/float64(config.Capacity(0, span)), 1, 0.005)
	}
}

func TestOutcomeDoesNotDependOnPolling(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1") // a valid number
	}
	trace := LTE(2, 2e6, 50*ms)
	rapid.Check(t, func(t *rapid.T) {
		span := func(name string) time.Duration { return time.Duration(rapid.IntRange(0, 9).Draw(t, name)) * ms }
		config := Config{
			Buffer: 9000, Loss: 0.2, LossRun: float64(rapid.IntRange(0, 3).Draw(t, "run")),
			Delay: span("delay"), Jitter: span("jitter"), Reorder: rapid.Bool().Draw(t, "reorder"),
			Outage: Outage{At: span("at"), For: span("for"), Every: 10 * ms, Hold: rapid.Bool().Draw(t, "hold")},
		}
		if config.Rate = rapid.Int64Range(0, 2).Draw(t, "rate") * 1e6; config.Rate == 0 {
			config.Trace = trace
		}
		eager, lazy := NewChannel[int](config, 7), NewChannel[int](config, 7)
		var got []arrival
		var now time.Duration
		for id, size := range rapid.SliceOf(rapid.IntRange(0, 4000)).Draw(t, "sizes") {
			now += span("gap")
			got = append(got, drain(eager, now)...)
			eager.Send(now, size, id)
			lazy.Send(now, size, id)
		}
		for _, want := range append(got, drain(eager, never)...) {
			if id, at, ok := lazy.Receive(time.Hour); !ok || want != (arrival{id, at}) {
				t.Fatalf("got %d at %v, want %v", id, at, want)
			}
		}
		if s := lazy.Stats(time.Hour); s.Sent != s.Overflowed+s.Lost+s.Delivered || s.Queued != 0 {
			t.Fatalf("packets are missing: %+v", s)
		}
	})
}

func TestImpossibleConfigs(t *testing.T) {
	for want, config := range map[string]Config{
		"size is negative": {Buffer: -1},
		"time is negative": {Jitter: -1},
		"not both":         {Rate: 1, Trace: LTE(1, 1e6, ms)},
		"and a burst":      {Policer: Policer{Rate: 1}},
		"from 0 to 1":      {Loss: math.NaN()},
		"than one packet":  {LossRun: 0.5},
		"too short":        {Loss: 0.9, LossRun: 2},
		"never ends":       {Outage: Outage{For: ms, Every: ms}},
	} {
		if err := config.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
