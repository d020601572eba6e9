package main

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// traits names the value that a case has in each dimension.
func traits(c testCase) (names []string) {
	has := func(when bool, name string) {
		if when {
			names = append(names, name)
		}
	}
	t := c.topic
	names = append(names, c.link.name, fmt.Sprint(c.stack, " to ", c.readers[0].stack))
	has(c.rateGiven, "rate given")
	has(!c.rateGiven, "no rate")
	has(c.service, "service")
	has(c.exits, "exit")
	has(c.protection != lab.Unprotected, "secured")
	has(t.Size < fragmentSize, "small")
	has(t.Size > 65536, "large")
	has(t.Burst == 1, "steady")
	has(t.Burst > 1 && t.Burst != t.Keys, "bursts")
	has(t.Burst == t.Keys, "keys together")
	has(t.IdleKeys > 0, "idle key")
	has(!t.Reliable, "best-effort writer")
	has(t.KeepAll, "keep-all writer")
	has(t.Lifespan > 0, "lifespan")
	has(t.Lease > 0 && !t.ManualLiveliness, "automatic liveliness")
	has(t.ManualLiveliness && t.AssertHz == 0, "liveliness by writes")
	has(t.AssertHz > 0, "asserted liveliness")
	has(c.needsWholeSamples(), "cut: false")
	for _, r := range c.readers {
		has(r.local, "local reader "+string(r.presence))
		has(!r.local, "remote reader "+string(r.presence))
		has(t.Reliable && !r.topic.Reliable, "best-effort reader of a reliable writer")
		has(t.Depth != r.topic.Depth, "depths apart")
		has(c.owesLastValues(r), "durable")
		has(r.topic.TakeHz > 0, "polling")
		has(r.topic.TakeHz == 0, "listener")
	}
	return names
}

var allTraits = []string{
	"idle", "nearly full", "overloaded", "lossy", "rate given", "no rate",
	"cyclone to cyclone", "cyclone to fastdds", "fastdds to cyclone", "fastdds to fastdds",
	"service", "secured", "exit", "small", "large", "steady", "bursts", "keys together", "idle key",
	"best-effort writer", "keep-all writer", "best-effort reader of a reliable writer", "depths apart", "durable", "lifespan",
	"automatic liveliness", "liveliness by writes", "asserted liveliness", "polling", "listener", "cut: false",
	"local reader stays", "local reader joins", "local reader leaves",
	"remote reader stays", "remote reader joins", "remote reader leaves",
}

func TestEveryDimensionIsDrawn(t *testing.T) {
	drawn := map[string]int{}
	for seed := range uint64(300) {
		for _, name := range traits(draw(seed + 1)) {
			drawn[name]++
		}
	}
	for _, name := range allTraits {
		if drawn[name] < 3 {
			t.Errorf("%d of 300 seeds have %q", drawn[name], name)
		}
	}
}

func TestCasesCanBePlayed(t *testing.T) {
	for seed := range uint64(1000) {
		c := draw(seed)
		hz := c.topic.Hz * float64(c.topic.Burst)
		if c.service {
			hz *= float64(len(c.readers))
		}
		load := hz * c.wireBits() / float64(c.link.rate)
		if !c.link.overloaded() || load < c.link.load-0.01 {
			load *= c.copies()
		}
		if math.Abs(load-c.link.load) > 0.01 || c.link.rate < minRate || c.link.rate > maxRate || hz > 3000 {
			t.Errorf("seed %d offers %.2f of the link at %.0f Hz:\n%v", seed, load, hz, c)
		}
		if slices.ContainsFunc(c.readers, func(r reader) bool { return !matches(c.topic, r.topic) }) {
			t.Errorf("seed %d has a reader that cannot match:\n%v", seed, c)
		}
	}
}

func matches(w, r lab.Topic) bool {
	return (w.Reliable || !r.Reliable) && (w.TransientLocal || !r.TransientLocal) &&
		w.Lease == r.Lease && w.ManualLiveliness == r.ManualLiveliness && (w.Keys > 0) == (r.Keys > 0)
}

func TestANewOptionChangesOnlyTheSeedsThatGetIt(t *testing.T) {
	for seed := range uint64(200) {
		before := pick(seed, "link", links...)
		after := pick(seed, "link", append([]link{{name: "new"}}, links...)...)
		if after != before && after.name != "new" {
			t.Errorf("seed %d went from %v to %v", seed, before, after)
		}
	}
}

func TestParseSeeds(t *testing.T) {
	if got, err := parseSeeds([]string{"9,2-4", "3"}); err != nil || !slices.Equal(got, []uint64{2, 3, 4, 9}) {
		t.Errorf("got %v, %v", got, err)
	}
	for _, bad := range []string{"", "x", "5-1", "-v", "1-", "1-99999999999"} {
		if got, err := parseSeeds([]string{bad}); err == nil {
			t.Errorf("%q gave %d seeds", bad, len(got))
		}
	}
}
