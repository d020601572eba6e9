package main

import (
	"fmt"
	"slices"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

// quickSeeds have every trait between them, and pass on a busy machine.
var quickSeeds = []uint64{7, 21, 30, 36, 37, 42, 53, 111, 143, 458, 1066}

// TestNoHarm judges counts and content. Ages depend on the machine, so they
// are left to scripts/compare.
func TestNoHarm(t *testing.T) {
	lab.NeedRoot(t)
	for _, seed := range quickSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			var o options
			switch got := o.compare(seed); got.verdict() {
			case passed:
			case harmful:
				t.Error(got.report(o))
			default:
				t.Log(got.report(o))
			}
		})
	}
}

func TestQuickSeedsHaveEveryTrait(t *testing.T) {
	var have []string
	for _, seed := range quickSeeds {
		have = append(have, traits(draw(seed))...)
	}
	for _, name := range allTraits {
		if !slices.Contains(have, name) {
			t.Errorf("none has %q", name)
		}
	}
}
