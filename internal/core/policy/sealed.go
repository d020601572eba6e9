package policy

import (
	"math"
	"time"
)

// Sealed samples are dropped like others, but no GAP can be made for them. To their
// readers they are lost, and a reliable one takes nothing newer until the writer has
// sent them again or given them up. So what a writer sends again goes first.

// A SealedSample is what policy sees of a sealed sample, or of several in one datagram.
type SealedSample struct {
	Order        uint64        // of arrival
	Arrived, Fed time.Duration // its first datagram, and its last
	Bytes        int
	Samples      int
	Resent       bool // it is known not to be new
	Fixed        bool // it has begun to leave, or is owed to a round or a streak
	Abandoned    bool // the writer's history has given it up
	Fate         Fate
}

// KeepsSealed reports whether a sealed stream keeps all that its writer still has.
func (c Contract) KeepsSealed() bool {
	return c.Topic == Service || c.Topic == Discovery ||
		c.Delivery == Reliable && (c.History != KeepLast || c.Topic == Events)
}

// ShedSealed sets the fate of each sealed sample in an overloaded queue, oldest first.
// round is any number that changes when one begins to leave. With disguised set,
// what is sent again looks new, but for coming in bursts.
func ShedSealed(c Contract, disguised bool, l Load, round uint64, sealedSamples []SealedSample) {
	var newer sizes
	spared := 0
	if c.Anonymous() && c.Delivery == BestEffort {
		spared = dither(int64(round))
	}
	asked := c.Delivery == Reliable // the latest answer to a reader is yet to be found
	for end, writes := len(sealedSamples), 0; end > 0; writes++ {
		start, samples, resent := end, 0, false
		for start > 0 && (start == end || c.oneWrite(l, &sealedSamples[start-1], &sealedSamples[start], &sealedSamples[end-1])) {
			start--
			samples, resent = samples+sealedSamples[start].Samples, sealedSamples[start].Resent
		}
		answer := asked && (resent || disguised && samples > 1)
		asked = asked && !answer
		for i := end - 1; i >= start; i-- {
			p := &sealedSamples[i]
			stale := writes > min(spared, 1) && len(sealedSamples)-1-i > spared && !answer && newer.has(p.Bytes)
			if c.KeepsSealed() {
				stale = writes > 0 && p.Abandoned && c.Topic != Service && c.Topic != Discovery && c.History != KeepAll
			}
			if p.Fate = Keep; stale && !p.Fixed {
				p.Fate = Superseded
			}
			newer.add(p.Bytes)
		}
		end = start
	}
}

// burstRate, in bytes a second, is slower than a writer seals what it sends again,
// and faster than a radio's topics are written.
const burstRate = 50e6

// oneWrite reports whether p and the next were sent together, with far at the other end.
func (c Contract) oneWrite(l Load, p, next, far *SealedSample) bool {
	span := max(far.Arrived, next.Arrived) - min(far.Arrived, p.Arrived)
	return p.Resent == next.Resent && (span < l.oneWrite() ||
		c.Delivery == Reliable && (next.Arrived-p.Fed).Seconds()*burstRate < float64(p.Bytes))
}

// longestRound is how long a reliable stream stays with one write. Its readers ask
// for the rest, and more would make a KEEP_LAST topic stale.
const longestRound = 250 * time.Millisecond

// SealedRound returns the last sealed sample that is sent whatever comes later, once the
// first of these has begun to leave, and for how long that holds.
func SealedRound(c Contract, l Load, sealedSamples []SealedSample) (end uint64, lasts time.Duration) {
	for i := 0; i < len(sealedSamples) && (i == 0 || c.oneWrite(l, &sealedSamples[i-1], &sealedSamples[i], &sealedSamples[0])); i++ {
		end = sealedSamples[i].Order
	}
	if c.Delivery == Reliable {
		return end, longestRound
	}
	return end, overloadMemory
}

// A reader that swallows the first sample after each hole gets streaks of
// consecutive samples, which are cut short once they would be older than StreakAge.
const (
	Streak    = 10
	StreakAge = 1500 * time.Millisecond
)

// RepairShare is how many bytes of samples pay for one of repairs, under overload.
// Most repairs then come too late, but a reader that waits for one gets it in the end.
const RepairShare = 16

// sizes is a set of sizes, each within a fifth. Only a sample of about its size
// replaces another, which might be a dispose, a key frame or another topic's.
type sizes [3]uint64

func sizeClass(bytes int) int { return 1 + int(4*math.Log2(float64(max(bytes, 1)))) }

func (s *sizes) add(bytes int) {
	for c := sizeClass(bytes) - 1; c <= sizeClass(bytes)+1; c++ {
		s[c/64] |= 1 << (c % 64)
	}
}

func (s *sizes) has(bytes int) bool {
	c := sizeClass(bytes)
	return s[c/64]>>(c%64)&1 != 0
}
