package poll

import "time"

type limits struct {
	maxHz    float64
	everyNth int
}

func (l limits) none() bool { return l.maxHz <= 0 && l.everyNth <= 1 }

// and returns the stricter of each limit.
func (l limits) and(m limits) limits {
	if m.maxHz > 0 && (l.maxHz <= 0 || m.maxHz < l.maxHz) {
		l.maxHz = m.maxHz
	}
	l.everyNth = max(l.everyNth, m.everyNth)
	return l
}

func (l limits) period() time.Duration {
	return time.Duration(float64(time.Second) / max(l.maxHz, leastHz))
}

// A flow is the state of one publisher toward one subscriber.
type flow struct {
	remaining int64
	spent     int64 // since the last Set: the most that may be refunded
	skipped   int   // samples since the last nth, that one included
	// The last sample to pass max_hz came at last, and was due at slot.
	paced      bool
	slot, last time.Duration
}

// thin applies every_nth and then max_hz.
func (f *flow) thin(now time.Duration, l limits) Verdict {
	if f.skipped > 0 && f.skipped < l.everyNth {
		f.skipped++
		return NotNth
	}
	f.skipped = 1
	if l.maxHz <= 0 {
		return Pass
	}
	period := l.period()
	if f.paced && now < f.due(period) {
		return TooSoon
	}
	// Slots follow each other, not the samples. Otherwise each wait for the
	// source's next sample would be lost, and 20 Hz of 30 would come to 15.
	// A pause earns no credit.
	if next := f.slot + period; f.paced && now-next < 2*period {
		f.slot = max(next, now-period)
	} else {
		f.slot = now
	}
	f.paced, f.last = true, now
	return Pass
}

// due returns when the next sample may pass. Catching up never brings two
// closer than half a period.
func (f *flow) due(period time.Duration) time.Duration {
	return max(f.slot+period, f.last+period/2)
}
