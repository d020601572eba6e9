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

// beyond returns max_hz if a request has made it stricter than the rule's, else 0.
func (l limits) beyond(r Rule) float64 {
	if l.maxHz == r.MaxHz {
		return 0
	}
	return l.maxHz
}

// A flow is the state of one publisher toward one subscriber.
type flow struct {
	remaining int64
	spent     int64         // since the last Set: the most that may be refunded
	awaited   time.Duration // until when it is kept though its publisher is unknown
	thinning
	// A requested max_hz chooses among the samples that the rule passes, so each
	// of them still has its counterparts on the rule's other topics.
	requested pacer
	member    member
}

// due returns the time before which max_hz passes nothing, or 0.
func (f *flow) due(r Rule, l limits) time.Duration {
	return max(f.pace.due(r.MaxHz), f.requested.due(l.beyond(r)))
}

// thinning is the state of every_nth and of the rule's max_hz.
type thinning struct {
	skipped int // samples since the last nth, that one included
	pace    pacer
}

// thin applies every_nth and then max_hz.
func (t *thinning) thin(now time.Duration, l limits) Verdict {
	if t.skipped > 0 && t.skipped < l.everyNth {
		t.skipped++
		return NotNth
	}
	t.skipped = 1
	return t.pace.admit(now, l.maxHz)
}

// A pacer holds samples to a frequency. The last to pass came at last, and was
// due at slot.
type pacer struct {
	started    bool
	slot, last time.Duration
}

func periodOf(hz float64) time.Duration {
	return time.Duration(float64(time.Second) / max(hz, leastHz))
}

func (p *pacer) admit(now time.Duration, hz float64) Verdict {
	if hz <= 0 {
		return Pass
	}
	if p.started && now < p.due(hz) {
		return TooSoon
	}
	// Slots follow each other, not the samples. Otherwise each wait for the
	// source's next sample would be lost, and 20 Hz of 30 would come to 15.
	// A pause earns no credit.
	period := periodOf(hz)
	if next := p.slot + period; p.started && now-next < 2*period {
		p.slot = max(next, now-period)
	} else {
		p.slot = now
	}
	p.started, p.last = true, now
	return Pass
}

// due returns when the next sample may pass, or 0 if nothing holds it. Catching
// up never brings two closer than half a period.
func (p *pacer) due(hz float64) time.Duration {
	if hz <= 0 || !p.started {
		return 0
	}
	period := periodOf(hz)
	return max(p.slot+period, p.last+period/2)
}
