package path

import (
	"cmp"
	"time"
)

// A lossEstimate is the share of reliable packets that readers ask for again.
type lossEstimate struct {
	sent, lost float64
	scattered  float64 // of those, the ones that were not lost in a long run
}

const (
	// The estimate rests on about the last lossWindow packets, which at 1% loss
	// hold twenty losses. It is diluted until it has seen a tenth of them.
	lossWindow = 2000
	// Below this loss a sample of 200 packets mostly needs one repair or none.
	noticeableLoss = 0.005
	// firstAnswerTime is that of a Wi-Fi link, with Fast DDS's 5 ms delay.
	firstAnswerTime = 10 * time.Millisecond
	// LongestAnswer is where a heartbeat's answer is taken for lost, not slow.
	LongestAnswer = 2 * time.Second
)

func (l *lossEstimate) share() float64 { return l.lost / max(l.sent, lossWindow/10) }

// SentReliably counts a packet whose loss would be reported.
func (p *Path) SentReliably(now time.Duration) {
	if l := &p.loss; l.sent+1 >= lossWindow {
		l.sent, l.lost, l.scattered = l.sent/2, l.lost/2, l.scattered/2
	}
	p.loss.sent++
	if p.readers.sent++; p.readers.sent%speedUpEvery == 0 {
		p.speedUp(now, 1)
	}
}

// Unobserved takes back the count of packets whose loss may go unreported or, with a minus, restores it.
func (p *Path) Unobserved(packets int64) {
	p.loss.sent = max(p.loss.sent-float64(packets), p.loss.lost)
}

// Lost counts packets that a reader asked for: singly, and in runs of LongRun or more.
func (p *Path) Lost(scattered, inRuns int64) {
	l := &p.loss
	l.lost = min(l.lost+float64(scattered+inRuns), l.sent)
	l.scattered = min(l.scattered+float64(scattered), l.lost)
}

// Lossy reports whether the path loses enough to take precautions.
func (p *Path) Lossy() bool { return max(p.loss.share(), p.Noise()) >= noticeableLoss }

// Noise returns the share of packets that the path loses at random, by readers'
// reports and by probes, which cross it twice. One loss alone counts only
// until it has faded for a second or two.
func (p *Path) Noise() float64 {
	sent, lost := p.loss.sent, p.loss.scattered
	if p.estimate != nil {
		probes, unanswered := p.estimate.Loss()
		sent, lost = sent+2*probes, lost+unanswered
	}
	if lost < 0.9 {
		return 0
	}
	return lost / max(sent, lossWindow/10)
}

// age lets the estimate fade by a second. While copies hide the losses nothing
// renews it, and a path that has become clean would otherwise get them for ever.
func (l *lossEstimate) age() {
	const kept = 0.95 // a half-life of 14 s
	l.sent, l.lost, l.scattered = l.sent*kept, l.lost*kept, l.scattered*kept
}

// AnswerTime returns the usual time from a heartbeat to its answer.
func (p *Path) AnswerTime() time.Duration { return cmp.Or(p.answerTime, firstAnswerTime) }

// Answered takes one such time. A lost heartbeat makes it look long, so the
// estimate falls faster than it rises.
func (p *Path) Answered(after time.Duration) {
	switch after = min(after, LongestAnswer); {
	case p.answerTime == 0:
		p.answerTime = after
	case after < p.answerTime:
		p.answerTime += (after - p.answerTime) / 2
	default:
		p.answerTime += (min(after, 3*p.answerTime) - p.answerTime) / 8
	}
}
