package pipeline

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// A clean stop gives the queues flushBound to empty while traffic is still
// diverted, and as long again afterwards. It gives readers ackBound to
// acknowledge recut samples: the slowest heartbeats come every 3 s.
const (
	flushBound = time.Second
	ackBound   = 4 * time.Second
)

// After a turn that read burstFrames, more are likely on their way. They gather
// for gatherTime, so that their sender does not wake the pipeline for each.
const (
	burstFrames = 4
	gatherTime  = 100 * time.Microsecond
)

// flatOutBytes without a sleep is more than a batch at 500 Mbit/s, and about what
// a socket's default buffer holds.
const flatOutBytes = 128 << 10

// A state is how far a clean stop has come.
type state uint8

const (
	running  state = iota
	draining       // controllers are open, and nothing more is recut
	released       // traffic is no longer diverted
)

// ErrStopped is returned by Do once Run has returned.
var ErrStopped = errors.New("the pipeline has stopped")

// Run shapes traffic until ctx ends, and then flushes. It reports whether a
// reader may still hold part of a recut sample, and so needs the guard.
func (p *Pipeline) Run(ctx context.Context) (unfinished bool) {
	defer close(p.stopped)
	var stop atomic.Bool
	defer context.AfterFunc(ctx, func() {
		stop.Store(true)
		p.options.Port.Wake()
	})()
	for !stop.Load() {
		p.step(packet.Never)
	}
	return p.drain()
}

// step takes a turn, and waits for the next one, but not past limit.
func (p *Pipeline) step(limit time.Duration) outcome {
	o := p.turn()
	next := o.next
	for range len(p.requests) {
		(<-p.requests)()
		next = 0
	}
	// While packets leave at the link's pace, what arrives would wait for the
	// next turn anyway, and need not cost a wake-up of its own.
	const soon = 1600 * time.Microsecond
	next, now := min(next, limit), p.options.Clock()
	if p.streak == flatOutBytes && p.options.FlatOut != nil {
		p.options.FlatOut(next <= now)
	}
	if next > now {
		p.streak = 0
	}
	switch {
	case next <= now:
	case o.pacing && next-now <= soon:
		p.options.Port.Nap(next)
	case o.pacing && o.read >= burstFrames && next-now <= 3*soon: // a long batch, which a lone frame may cut short
		p.options.Port.Nap(now + soon)
	case o.read >= burstFrames:
		p.options.Port.Nap(min(next, now+gatherTime))
	default:
		p.options.Port.Wait(next)
	}
	return o
}

// Do runs f on the pipeline's goroutine, after the pipeline has taken in every
// earlier change to the poll table. If it fails, f may yet run.
func (p *Pipeline) Do(ctx context.Context, f func()) error {
	done := make(chan struct{})
	request := func() {
		p.followChanges(p.options.Clock())
		f()
		close(done)
	}
	for requests := p.requests; ; requests = nil {
		select {
		case requests <- request:
			p.options.Port.Wake()
		case <-done:
			return nil
		case <-p.stopped:
			return ErrStopped
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// drain opens the controllers and stops recutting, lets what was recut be
// acknowledged, and then hands the traffic back to the kernel.
func (p *Pipeline) drain() (unfinished bool) {
	const look = 5 * time.Millisecond
	start := p.options.Clock()
	p.state = draining
	p.egress.OpenControllers()
	p.store.StopRecutting()
	p.protocol.Drain()
	p.reconfigure(start)
	for s := range p.roster.Streams() {
		if (holders{p}).Awaited(s.Writer()) {
			p.protocol.Solicit(s)
		}
	}
	for now := start; now-start < ackBound; now = p.options.Clock() {
		p.step(now + look)
		if !p.anyAwaited() && (p.egress.Idle() || now-start >= flushBound) {
			break
		}
	}
	p.state = released
	p.options.Port.Release()
	p.paths.StopFollowing()
	start = p.options.Clock()
	for now := start; now-start < flushBound; now = p.options.Clock() {
		if !p.step(now+look).unread && p.egress.Idle() && p.options.Port.Flush() {
			break
		}
	}
	return p.anyAwaited()
}

func (p *Pipeline) anyAwaited() bool {
	for w := range p.roster.Writers() {
		if (holders{p}).Awaited(w) {
			return true
		}
	}
	return false
}
