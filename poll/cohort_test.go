package poll

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

func cohortMember(topic string, entity rtps.EntityID) Key {
	return Key{Topic: topic, Subscriber: netip.MustParseAddr("192.0.2.2"), Publisher: rtps.GUID{Prefix: rtps.Prefix{1}, Entity: entity}}
}

func TestTopicsWrittenTogetherKeepTheSameInstants(t *testing.T) {
	image, info := cohortMember("rt/image", 1), cohortMember("rt/info", 2)
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		rule := []Rule{{MaxHz: 5}, {MaxHz: 7.3}, {EveryNth: 3}, {EveryNth: 2, MaxHz: 4}}[seed%4]
		period := time.Second / time.Duration(10+random.IntN(50))
		table, late := NewTable(nil), random.IntN(7) // the ticks before info has a subscriber
		var images, infos []int
		for tick := range 300 {
			now := time.Hour + time.Duration(tick)*period + time.Duration(random.Int64N(int64(period/20)))
			stalled := tick > 20 && tick%40 < 4 // and then writes four ticks at once
			if stalled {
				now = time.Hour + time.Duration(tick/40*40+3)*period + time.Duration(tick%40)*time.Microsecond
			}
			if table.AdmitWith(now, image, rule, "rule") == Pass && tick >= late {
				images = append(images, tick)
			}
			switch {
			case stalled:
				now += time.Microsecond / 2
			case tick > 20 && tick%17 == 0:
				now += period * 2 / 3 // the publisher was preempted between the two
			default:
				now += time.Duration(random.Int64N(int64(period / 10)))
			}
			if tick >= late && table.AdmitWith(now, info, rule, "rule") == Pass {
				infos = append(infos, tick)
			}
		}
		// A first sample has no rhythm to go by yet.
		images, infos = slices.DeleteFunc(images, func(n int) bool { return n == late }), slices.DeleteFunc(infos, func(n int) bool { return n == late })
		if len(images) < 15 || !slices.Equal(images, infos) {
			t.Fatalf("seed %d, %+v: images %v, infos %v", seed, rule, images, infos)
		}
	}
}

func TestTopicsWithARhythmOfTheirOwnEachGetTheirRate(t *testing.T) {
	table, passed := NewTable(nil), map[int]int{}
	for ms := range 10_000 {
		for i, every := range []int{1000, 50, 33, 10, 1} {
			if ms%every == 0 && table.AdmitWith(time.Hour+time.Duration(ms)*time.Millisecond, cohortMember("rt/a", rtps.EntityID(i)), Rule{MaxHz: 10}, "rule") == Pass {
				passed[every]++
			}
		}
	}
	for every, n := range passed {
		if want := min(100, 10_000/every); n < want-1 || n > want+1 {
			t.Errorf("%d samples passed of a topic written every %d ms, want %d", n, every, want)
		}
	}
}

func TestARequestedLimitChoosesAmongTheRulesInstants(t *testing.T) {
	image, info := cohortMember("rt/image", 1), cohortMember("rt/info", 2)
	table, images := NewTable(nil), 0
	if err := table.Apply(0, Request{Op: Limit, Topic: image.Topic, Subscriber: image.Subscriber, MaxHz: 1.3}); err != nil {
		t.Fatal(err)
	}
	for tick := range 300 {
		now := time.Duration(tick) * time.Second / 30
		a, b := table.AdmitWith(now, image, Rule{MaxHz: 5}, "rule"), table.AdmitWith(now+time.Millisecond, info, Rule{MaxHz: 5}, "rule")
		if a == Pass {
			images++
		}
		if a == Pass && b != Pass {
			t.Fatalf("image %d has no camera_info", tick)
		}
	}
	if images != 13 {
		t.Errorf("%d images in 10 s", images)
	}
}

func TestALateSampleWaitsForItsSlotAndPays(t *testing.T) {
	table, k, rule := NewTable(nil), cohortMember("rt/a", 1), Rule{Polled: true, MaxHz: 1, EveryNth: 5}
	if err := table.Apply(0, Request{Op: Set, Topic: k.Topic, Subscriber: k.Subscriber, Count: 2}); err != nil {
		t.Fatal(err)
	}
	got := []Verdict{
		table.Admit(0, k, rule), table.AdmitLate(time.Second/2, k, rule), table.AdmitLate(time.Second, k, rule), table.AdmitLate(5*time.Second, k, rule),
	}
	if want := []Verdict{Counted, TooSoon, Counted, Unpolled}; !slices.Equal(got, want) {
		t.Errorf("verdicts %v, want %v", got, want)
	}
}
