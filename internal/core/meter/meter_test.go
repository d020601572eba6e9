package meter

import (
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
)

func TestATopicCountsASampleOnceAndOutlivesItsStreams(t *testing.T) {
	var s Set
	one, other := netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")
	a, b := s.Open("rt/a", "T", one), s.Open("rt/a", "T", other)
	a.Offered(1000, true)
	b.Offered(1000, false)
	b.Dropped(MaxHz)
	s.Sweep(time.Hour, time.Second/2)
	topic, link := s.Topics()["rt/a"], s.Link(time.Hour, status.Drops{})
	if topic.OfferedHz != 2 || topic.OfferedBitRate != 32_000 || link.OfferedSamples != 2 || link.Drops.MaxHz != 1 || s.Destination(one).Drops.MaxHz != 0 {
		t.Errorf("topic %+v, link %+v", topic, link)
	}
	a.Close()
	b.Close()
	for after, want := range []int{1, 1, 0} {
		if s.Sweep(time.Hour+time.Duration(after)*keepTopic, time.Second); len(s.Topics()) != want || len(s.destinations) != 0 {
			t.Errorf("after %d minutes: %d topics and %d destinations", after, len(s.Topics()), len(s.destinations))
		}
	}
	if got := s.Dormant()["rt/a"]; got.OfferedSamples != 1 || got.OfferedHz != 0 {
		t.Errorf("once dormant: %+v", got)
	}
	again := s.Open("rt/a", "T", one)
	if again.Offered(1000, true); s.Topics()["rt/a"].OfferedSamples != 2 || len(s.Dormant()) != 0 {
		t.Errorf("awake again: %+v", s.Topics()["rt/a"])
	}
}

var base = netip.MustParseAddr("192.0.2.2")

func TestDormantTopicsAreBounded(t *testing.T) {
	var s Set
	for i := range 2 * maxDormant {
		c := s.Open(strconv.Itoa(i), "", base)
		c.Offered(1, true)
		c.Close()
	}
	s.Sweep(time.Hour, time.Second)
	if s.Sweep(2*time.Hour, time.Second); len(s.Topics()) != 0 || len(s.Dormant()) != maxDormant {
		t.Errorf("%d rows, %d dormant", len(s.Topics()), len(s.Dormant()))
	}
}

func TestATopicIsIdleWithoutSamples(t *testing.T) {
	var s Set
	c := s.Open("rt/a", "T", base)
	expect := func(when string, idle bool) {
		t.Helper()
		if s.Topics()["rt/a"].Idle != idle {
			t.Errorf("%s: idle is %v", when, !idle)
		}
	}
	c.Sent(1, 60)
	expect("after a heartbeat", true)
	c.Offered(100, true)
	expect("at the first sample", false)
	s.Sweep(time.Hour, time.Second)
	s.Sweep(time.Hour, idleAfter-time.Second)
	expect("in a pause", false)
	s.Sweep(time.Hour, time.Second)
	expect("in the end", true)
}

func TestRareAcknowledgementsGiveASteadyRate(t *testing.T) {
	var s Set
	var got []float64
	c := s.Open("rt/a", "T", base)
	for _, acked := range []int64{0, 0, 3, 0, 0, 3, 0, 0, 0, 0, 0, 6} {
		c.SentSample(true)
		if c.Acknowledged(acked, acked); acked > 0 && s.Destination(base).PerSecond.Acknowledged != 1 {
			t.Errorf("straight after an acknowledgement: %+v", s.Destination(base).PerSecond)
		}
		s.Sweep(time.Hour, time.Second)
		got = append(got, s.Destination(base).PerSecond.Acknowledged)
	}
	if want := []float64{0, 0, 1, 1, 1, 1, 1, 1, 1, 0, 0, 1}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestOnlyRecentFaultsOfThePortCount(t *testing.T) {
	var s Set
	for _, step := range []struct {
		at      time.Duration
		overrun uint64
		want    float64
	}{{0, 500, 0}, {2 * time.Second, 520, 10}, {2100 * time.Millisecond, 520, 10}, {4 * time.Second, 520, 0}, {time.Hour, 900, 0}} {
		if l := s.Link(time.Hour+step.at, status.Drops{Overrun: step.overrun}); l.PerSecond.Faults != step.want || l.Drops.Overrun != step.overrun {
			t.Errorf("at %v: %+v", step.at, l)
		}
	}
}
