package policy

import "time"

// A burst is not overload: its queue grows for a moment and then shrinks. So a
// stream is overloaded once its backlog has risen from check to check for a
// second, and has become a delay worth curing.
const (
	checkEvery     = 500 * time.Millisecond
	risesInARow    = 2
	tolerableDelay = 250 * time.Millisecond
	// After overload a stream drops at once for this long. A link that is only
	// just too slow would otherwise build its backlog again and again.
	overloadMemory = 2 * time.Second
	// Nor is a fade overload: a modem's buffer would carry plain DDS through it. So a
	// stream that has kept up may wait for as long as it did so, within these bounds.
	longestFade = 5 * time.Second
	modemBuffer = 1_000_000 // bytes
)

// Load tells lasting overload from a burst, by a stream's backlog alone, so that
// it holds whether the link's rate is known or not. The zero value is idle.
type Load struct {
	checked    time.Duration
	backlog    int // at the last check
	rises      int
	overloaded bool
	losing     bool // this overload has cost a sample
	lastDrop   time.Duration
	keptUp     time.Duration // since the last overload
	// The longest recent pause between samples, when that ended, and the last arrival.
	pause, pausedAt, arrived time.Duration
}

// Arrival returns the load as a new sample finds it: so many bytes wait to begin
// leaving, the oldest of them for so long.
func (l Load) Arrival(now time.Duration, backlog int, waited time.Duration) Load {
	if gap := now - l.arrived; (backlog > 0 || l.overloaded) && gap <= 2*overloadMemory && (gap >= l.pause || now-l.pausedAt > 2*l.pause) {
		l.pause, l.pausedAt = gap, now
	}
	if backlog == 0 && !l.overloaded {
		l.keptUp = min(l.keptUp+min(now-l.arrived, tolerableDelay), longestFade)
	}
	switch l.arrived = now; {
	case backlog == 0:
		l.checked, l.backlog, l.rises = now, 0, 0
		l.overloaded = l.overloaded && now-l.lastDrop < overloadMemory
		l.losing = l.losing && l.overloaded
	case now-l.checked >= checkEvery:
		if l.rises++; backlog <= l.backlog {
			l.rises = 0
		}
		l.checked, l.backlog = now, backlog
	}
	if !l.overloaded && l.rises >= risesInARow && waited >= tolerableDelay && (waited >= l.keptUp || backlog >= modemBuffer) {
		l.overloaded, l.lastDrop, l.keptUp = true, now, 0
	}
	return l
}

// Dropped returns the load after overload has cost a sample.
func (l Load) Dropped(now time.Duration) Load {
	l.lastDrop, l.losing = now, true
	return l
}

// Overloaded reports whether the link has carried less than was written, for
// longer than a burst explains.
func (l Load) Overloaded() bool { return l.overloaded }

// oneWrite returns the span within which samples count as one write. A burst may
// take a while to write, but is short beside the pause that follows it.
func (l Load) oneWrite() time.Duration { return max(together, l.pause/4) }
