package radio

import (
	"math"
	"math/rand/v2"
	"time"
)

// The weather of a generated trace. Times are in milliseconds.
const (
	lteSpread     = 0.6    // standard deviation of the rate's logarithm
	lteMemory     = 2000.0 // how long the rate takes to forget its past
	lteGrantEvery = 4.0    // mean time between the cell's grants
	lteStallEvery = 12000.0
	lteStallMin   = 100.0
	lteStallMax   = 2000.0
)

// LTE generates a trace like a cellular uplink's, with a mean rate in bit/s. The
// rate wanders between about a third and three times its median, comes in grants
// a few milliseconds apart, and now and then stalls for 0.1 to 2 s.
func LTE(seed uint64, rate int64, period time.Duration) *Trace {
	random := rand.New(rand.NewPCG(seed, 3))
	grants := make([]float64, max(period.Milliseconds(), 1))
	level, stalledTo := lteSpread*random.NormFloat64(), 0
	var owed, total float64
	for ms := range grants {
		// An Ornstein-Uhlenbeck process.
		level += -level/lteMemory + lteSpread*math.Sqrt(2/lteMemory)*random.NormFloat64()
		if ms < stalledTo {
			continue
		}
		owed += math.Exp(level)
		if ms == 0 || random.Float64() < 1/lteGrantEvery {
			grants[ms], total, owed = owed, total+owed, 0
		}
		if random.Float64() < 1/lteStallEvery {
			stalledTo = ms + int(lteStallMin*math.Pow(lteStallMax/lteStallMin, random.Float64()))
		}
	}

	t := &Trace{period: time.Duration(len(grants)) * time.Millisecond}
	slots := min(max(float64(rate)/8*t.period.Seconds()/SlotBytes, 1), maxSlots)
	var granted float64
	for ms, grant := range grants {
		granted += grant
		for len(t.slots) < int(math.Round(granted/total*slots)) {
			t.slots = append(t.slots, time.Duration(ms)*time.Millisecond)
		}
	}
	return t
}
