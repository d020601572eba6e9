package pipeline

import "time"

// A port's queue overflows only with more frames than this in it.
const shortestQueue = 16

// hearing is what shows that inbound discovery may have been missed.
type hearing struct {
	hooked bool
	lost   uint64 // frames
}

// checkHearing tells discovery when an interface begins to be heard, and each time
// that frames have been lost since. It is called before renewed moves. Counting
// those asks the kernel, so it is done often only while traffic depends on it.
func (p *Pipeline) checkHearing(now time.Duration, lapsed bool) {
	if p.settings.Relay {
		return
	}
	h := hearing{hooked: p.paths.Link().Hook != "", lost: p.hearing.lost}
	if h.hooked && (p.sweepDue(now) && p.frames-p.countedAt >= shortestQueue || p.admission.Withholds(p.renewed)) {
		h.lost, p.countedAt = p.options.Port.Stats().ReadDrops, p.frames
	}
	if h.hooked && (lapsed || h != p.hearing) {
		p.options.Directory.Listen(now)
	}
	p.hearing = h
}
