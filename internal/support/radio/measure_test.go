package radio

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestStaleness(t *testing.T) {
	got := []Delivery{
		{Written: 110 * ms, Arrived: 145 * ms}, // overtaken, so it changes nothing
		{Written: 105 * ms, Arrived: 120 * ms},
		{Written: 132 * ms, Arrived: 135 * ms},
		{Written: 150 * ms, Arrived: 161 * ms}, // too late
	}
	ages := Staleness(got, 100*ms, 160*ms)
	if want := (Ages{8 * ms, 10 * ms, 15 * ms, 18 * ms, 25 * ms, 28 * ms}); !slices.Equal(ages, want) {
		t.Fatalf("got %v, want %v", ages, want)
	}
	for p, want := range map[float64]time.Duration{0: 8 * ms, 50: 15 * ms, 51: 18 * ms, 100: 28 * ms} {
		if got := ages.Percentile(p); got != want {
			t.Errorf("p%v is %v, want %v", p, got, want)
		}
	}
	if got := Staleness(nil, 0, time.Second).Percentile(95); got != 950*ms {
		t.Errorf("with nothing delivered, p95 is %v", got)
	}
}

func TestUse(t *testing.T) {
	got := []Delivery{{Arrived: ms, Size: 9}, {Arrived: 1500 * ms, Size: 250_000}, {Arrived: 3 * time.Second, Size: 9}}
	near(t, "use", Use(got, Config{Rate: 8e6}, time.Second, 2*time.Second), 0.25, 0)
	near(t, "use with an outage", Use(got, Config{Rate: 8e6, Outage: Outage{For: 1500 * ms}}, time.Second, 2*time.Second), 0.5, 0)
	near(t, "use of no bottleneck", Use(got, Config{}, 0, time.Hour), 0, 0)
}

func TestCalmKeepsMeanRatesAndDelays(t *testing.T) {
	link := Link{
		Up:   Config{Trace: mustRead(t, "1\n"), Policer: Policer{Rate: 20e6, Burst: 1}, Loss: 0.1, Delay: ms, Jitter: ms},
		Down: Config{Rate: 9e6, Policer: Policer{Rate: 2e6, Burst: 1}, Outage: Outage{For: ms}},
	}
	if got, want := link.Calm(), (Link{Config{Rate: 12e6, Delay: ms}, Config{Rate: 2e6}}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestNamedLinks(t *testing.T) {
	for _, want := range Scenarios() {
		got, err := Named(want.Name)
		if err != nil || got != want || got.Link.Up.Check() != nil || got.Link.Down.Check() != nil {
			t.Errorf("%s: %+v, %v", want.Name, got, err)
		}
		if up, down := got.Link.Up, got.Link.Down; up.Rate == 0 || down.Rate != 0 || down.Loss != up.Loss || down.Delay != up.Delay {
			t.Errorf("%s: up is %+v, and down %+v", want.Name, up, down)
		}
	}
	if _, err := Named("near"); err == nil || !strings.Contains(err.Error(), "satellite") {
		t.Errorf("got %v, want the names", err)
	}
}
