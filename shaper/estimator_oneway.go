package shaper

import "time"

// stampError is how wrong a difference of two of the peer's timestamps can be,
// since they count whole milliseconds.
const stampError = 2 * time.Millisecond

// clockStep is more than a clock drifts between two probes: it was set, or is no clock.
const clockStep = 50 * time.Millisecond

// oneWay tells the queue on the way out, which our sending can shorten, from the
// queue on the way back, which it cannot, as cake-autorate does.
type oneWay struct {
	known bool
	least time.Duration // the way out with no queue, plus the offset of the peer's clock
	back  time.Duration // the queue that the last answer met on the way back
}

// EchoAt is Echo for an answer that says when the peer saw the probe. The peer's
// clock may have any offset, and may drift or be set.
func (e *Estimator) EchoAt(sent, there, received time.Duration) {
	o := &e.oneWay
	if e.signal != ProbeSignal || received < sent {
		e.Echo(sent, received)
		return
	}
	// The queue on the way out is neither negative nor more than both together.
	// Holding it to that keeps the offset true.
	out, both := there-sent, max(received-sent-e.trips.base, 0)
	if off := out - o.least; !o.known || off < -clockStep || off > both+clockStep {
		o.known, o.least = true, out-both
	}
	o.least = min(max(o.least, out-both-stampError/2), out)
	back := both - (out - o.least)
	if back <= stampError {
		back = 0
	}
	e.echo(sent, received-back, back)
}
