package radio

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// stalenessStep is how often staleness is taken.
const stalenessStep = 10 * time.Millisecond

// Delivery is a whole sample that reached a reader.
type Delivery struct {
	Written, Arrived time.Duration
	Size             int
}

// Ages is a distribution, from the least to the greatest.
type Ages []time.Duration

// Percentile returns the least age that p percent do not exceed, or 0 of none.
func (a Ages) Percentile(p float64) time.Duration {
	if len(a) == 0 {
		return 0
	}
	rank := int(math.Ceil(p * float64(len(a)) / 100))
	return a[min(max(rank, 1), len(a))-1]
}

// Staleness returns the age of the newest sample that the reader holds, taken
// every 10 ms after from and up to to. Unlike latency, it grows with every loss
// and stall. A reader that holds nothing is as stale as the time since from.
func Staleness(got []Delivery, from, to time.Duration) Ages {
	got = slices.SortedFunc(slices.Values(got), func(a, b Delivery) int { return cmp.Compare(a.Arrived, b.Arrived) })
	var ages Ages
	newest, holds := from, false
	for now := from + stalenessStep; now <= to; now += stalenessStep {
		for ; len(got) > 0 && got[0].Arrived <= now; got = got[1:] {
			if !holds || got[0].Written > newest {
				newest, holds = got[0].Written, true
			}
		}
		ages = append(ages, now-newest)
	}
	slices.Sort(ages)
	return ages
}

// Use returns the share of the link's capacity between two times that became
// whole samples which arrived between them. Times count from when the config
// took effect. It is 0 if nothing limits the rate.
func Use(got []Delivery, link Config, from, to time.Duration) float64 {
	capacity := link.Capacity(from, to)
	if capacity == 0 {
		return 0
	}
	var bytes int64
	for _, d := range got {
		if d.Arrived > from && d.Arrived <= to {
			bytes += int64(d.Size)
		}
	}
	return float64(bytes) / float64(capacity)
}
