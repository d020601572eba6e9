package path

import "time"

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

// Lost counts packets that a reader asked for: singly, and in runs of LongRun or more.
func (p *Path) Lost(scattered, inRuns int64) {
	l := &p.loss
	l.lost = min(l.lost+float64(scattered+inRuns), l.sent)
	l.scattered = min(l.scattered+float64(scattered), l.lost)
}

// Lossy reports whether the path loses enough to take precautions.
func (p *Path) Lossy() bool { return p.loss.share() >= noticeableLoss }

// Noise returns the share of packets that a lossy path loses singly, or else 0.
func (p *Path) Noise() float64 {
	if !p.Lossy() {
		return 0
	}
	return p.loss.scattered / max(p.loss.sent, lossWindow/10)
}

// AnswerTime returns the usual time from a heartbeat to its answer.
func (p *Path) AnswerTime() time.Duration { return p.answerTime }

// Answered takes one such time. A lost heartbeat makes it look long, so the
// estimate falls faster than it rises.
func (p *Path) Answered(after time.Duration) {
	if after < p.answerTime {
		p.answerTime += (after - p.answerTime) / 2
	} else {
		p.answerTime += (min(after, LongestAnswer) - p.answerTime) / 16
	}
}
