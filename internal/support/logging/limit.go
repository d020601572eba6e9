package logging

import (
	"time"

	"golang.org/x/time/rate"
)

// Each message has its own allowance, so that a noisy one hides no other, and
// all share a larger one.
const (
	messageBurst, messageEvery = 20, 10 * time.Second
	totalBurst, totalEvery     = 200, time.Second
	maxMessages                = 256
)

type limiter struct {
	total    *rate.Limiter
	messages map[string]*allowance
}

type allowance struct {
	*rate.Limiter
	suppressed int
}

func newLimiter() *limiter {
	return &limiter{rate.NewLimiter(rate.Every(totalEvery), totalBurst), map[string]*allowance{}}
}

// allow reports whether a message may be written, and how often it was
// suppressed since it last was.
func (l *limiter) allow(now time.Time, message string) (suppressed int, ok bool) {
	a := l.messages[message]
	if a == nil {
		if len(l.messages) == maxMessages {
			clear(l.messages)
		}
		a = &allowance{Limiter: rate.NewLimiter(rate.Every(messageEvery), messageBurst)}
		l.messages[message] = a
	}
	if !a.AllowN(now, 1) || !l.total.AllowN(now, 1) {
		a.suppressed++
		return 0, false
	}
	suppressed, a.suppressed = a.suppressed, 0
	return suppressed, true
}
