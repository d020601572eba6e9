package policy

import "math"

// A best-effort sample is lost with any one of its packets, and its reader asks
// for nothing again. Sending it in several passes is the only repair there is.

// MostPasses is how often a packet is sent at most. At 20% loss, one in 600 is then still missing.
const MostPasses = 4

// A pass has to raise the chance of a whole sample by gainPerPacket for each of
// its packets, or by enoughGain. Below that it would fill the air for next to nothing.
const (
	gainPerPacket = 0.002
	enoughGain    = 0.01
)

// A Worth is what one more pass of a sample brings.
type Worth uint8

// The worths.
const (
	Worthless Worth = iota
	IfRoom          // more whole samples, if it takes the place of none
	// MoreThanASample says that its packets bring more whole samples than they would as a new one.
	MoreThanASample
)

// WholeChance returns the chance that a sample of so many packets arrives, when
// each is sent in so many passes and lost by itself with the given chance.
func WholeChance(loss float64, packets int64, passes int) float64 {
	return math.Pow(1-math.Pow(loss, float64(passes)), float64(packets))
}

// NextPass returns what it is worth to send a sample once more.
func NextPass(loss float64, packets int64, passes int) Worth {
	if loss == 0 || passes >= MostPasses {
		return Worthless
	}
	now := WholeChance(loss, packets, passes)
	best := 0.0 // whole samples for each pass, with one or more further passes
	for n := passes + 1; n <= MostPasses; n++ {
		best = max(best, WholeChance(loss, packets, n)/float64(n))
	}
	switch {
	case best > now/float64(passes):
		return MoreThanASample
	case WholeChance(loss, packets, passes+1)-now >= min(gainPerPacket*float64(packets), enoughGain):
		return IfRoom
	}
	return Worthless
}
