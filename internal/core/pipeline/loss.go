package pipeline

import "time"

// A lossEstimate is the share of reliable packets that readers ask for again.
type lossEstimate struct {
	sent, lost float64
	scattered  float64 // of those, the ones that were not lost in a long run
}

// The estimate rests on about the last lossWindow packets, and is diluted
// until it has seen a tenth of them.
const lossWindow = 2000

func (l *lossEstimate) addSent() {
	if l.sent++; l.sent >= lossWindow {
		l.sent, l.lost, l.scattered = l.sent/2, l.lost/2, l.scattered/2
	}
}

func (l *lossEstimate) addLost(scattered, inRuns int64) {
	l.lost = min(l.lost+float64(scattered+inRuns), l.sent)
	l.scattered = min(l.scattered+float64(scattered), l.lost)
}

func (l *lossEstimate) share() float64 { return l.lost / max(l.sent, lossWindow/10) }

func (l *lossEstimate) lossy() bool { return l.share() >= 0.005 }

// copies returns how often to send each of so many missing packets, in the
// given round of repair, counted from 1. A further round costs only time, so
// the first is thrifty and each later one is more determined to be the last.
func (l *lossEstimate) copies(missing int64, round int) int {
	const most = 4
	tolerated := 0.02 // packets expected to be missing afterwards
	if round == 1 {
		tolerated = 1
	}
	share, n := l.scattered/max(l.sent, lossWindow/10), 1
	for left := float64(missing) * share; l.lossy() && left > tolerated && n < min(round+1, most); left *= share {
		n++
	}
	return n
}

// answered takes the time from a heartbeat to its answer. A lost heartbeat
// makes that look long, so the estimate falls faster than it rises.
func (d *destination) answered(after time.Duration) {
	if after < d.answerTime {
		d.answerTime += (after - d.answerTime) / 2
	} else {
		d.answerTime += (min(after, 2*time.Second) - d.answerTime) / 16
	}
}
