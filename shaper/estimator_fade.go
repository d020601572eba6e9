package shaper

import (
	"math"
	"time"
)

const (
	// longestFade is how long a load may stay behind, if it had kept up for half as long.
	longestFade = 10 * time.Second
	// surplus is how much more than the usual load may cross before the load has plainly grown.
	surplus = 1.25
)

// A fade is a time in which the link falls behind a load that it usually carries.
// A modem's buffer takes plain DDS through that, so it is not yet overload. What
// waits before the estimator is out of its sight, and is reckoned from the usual rate.
type fade struct {
	since    time.Duration // the load has fitted from then
	caughtUp mark          // when nothing last waited, here or on the path
	usual    float64       // bytes a second that were sent until then
}

// fading takes in the latest round trip, and reports whether a fade explains all that waits.
func (e *Estimator) fading() bool {
	f, last := &e.fade, e.trips.back(0)
	if !e.load.fits(last.at) || f.usual == 0 {
		*f = fade{since: last.at, caughtUp: last.mark}
	}
	if e.load.fits(last.at) && e.short() && last.waits == e.trips.back(1).waits {
		f.usual = max(f.usual*math.Exp(-(last.at-f.caughtUp.at).Seconds()/fitsAfter.Seconds()), e.meanRate(last.at))
		f.caughtUp = last.mark
	}
	behind := last.received - f.caughtUp.at
	due, crossed := f.usual*behind.Seconds(), float64(last.bytes-f.caughtUp.bytes)
	earned := min(2*(f.caughtUp.at-f.since+lasting), longestFade)
	return behind < earned && crossed < surplus*due && due-crossed < modemBuffer && !e.rivals.held
}
