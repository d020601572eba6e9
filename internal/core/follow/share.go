package follow

import (
	"math"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

const mostAllowance = 128 << 10

// share sets the rates of the paths in use, and reports whether any changed.
//
// The groups and each host divide that host's
// estimate: either side gets what the other leaves, and half at least. The
// slowest host sets the pace of the groups, unless a
// group's own probes or ACKNACKs set a lower one.
func (l *Link) share() (changed bool) {
	var groups int64
	var groupUsage float64
	for _, p := range l.active {
		if p.group {
			groups++
			groupUsage += p.usage
		}
	}
	var leader *Path
	forGroups := l.options.Ceiling
	for _, p := range l.active {
		if p.group {
			continue
		}
		rate := p.estimator.Rate()
		changed = p.setRate(remainder(rate, groupUsage)) || changed
		if !p.estimator.Stalled() {
			p.answered = rate
		}
		if left := remainder(p.answered, p.usage); left > 0 && (forGroups == 0 || left < forGroups) {
			leader, forGroups = p, left
		}
	}
	for _, p := range l.active {
		if p.group {
			rate := forGroups
			p.leader = leader
			if own := p.own().Rate(); own > 0 && (rate == 0 || own < rate) {
				rate, p.leader = own, nil
			}
			changed = p.setRate(max(rate-int64(groupUsage-p.usage), rate/groups)) || changed
		}
	}
	return changed
}

// allowance returns the bytes that may lie in the kernel beyond the window,
// because an estimator has them in hand. A slow station's would otherwise fill
// the window and hold back the rest. And in a queue that another sender fills,
// a share of the rate takes a share of the bytes.
func (l *Link) allowance() int {
	least := time.Duration(math.MaxInt64)
	var bits, usage float64
	for _, p := range l.active {
		switch e := p.own(); {
		case e.Stalled():
		case e.Contested():
			return mostAllowance
		case e.Signal() == shaper.ProbeSignal:
			least = min(least, e.Delay())
			bits += p.usage * e.Delay().Seconds()
			usage += p.usage
		}
	}
	// Twice what the slower ones hold, so that their queues grow until their
	// estimators notice.
	return min(int(2*(bits-usage*least.Seconds())/8), mostAllowance)
}

func remainder(rate int64, used float64) int64 { return max(rate-int64(used), rate/2) }

func (p *Path) setRate(rate int64) (changed bool) {
	changed, p.rate = rate != p.rate, rate
	return changed
}
