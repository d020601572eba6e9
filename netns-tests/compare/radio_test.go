package main

import (
	"math"
	"testing"
)

func TestOnlyLaterSeedsDrawARadio(t *testing.T) {
	drawn := map[weather]bool{}
	for seed := uint64(1); seed <= lastSeedWithoutRadio+500; seed++ {
		c := draw(seed)
		if c.link.onRadio() != (seed > lastSeedWithoutRadio) {
			t.Fatalf("seed %d has %+v", seed, c.link.weather)
		}
		if !c.link.onRadio() {
			continue
		}
		drawn[c.link.weather] = true
		up := c.radioLink().Up
		if err := up.Check(); err != nil || up.Loss != c.link.loss || c.link.traced && c.rateGiven {
			t.Errorf("seed %d: %v\n%v", seed, err, c)
		}
		bits := 8 * float64(up.Capacity(0, c.duration()))
		if share := bits / c.duration().Seconds() / float64(c.link.rate); math.Abs(share-1) > 0.01 {
			t.Errorf("seed %d: the radio carries %.2f of the link's rate", seed, share)
		}
	}
	if delays, jitters, runs, traces := 3, 2, 2, 2; len(drawn) != delays*jitters*runs*traces {
		t.Errorf("only these radios are drawn: %v", drawn)
	}
}
