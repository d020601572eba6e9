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
// acknowledge recut samples: Fast DDS's heartbeats come every 3 s.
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

// ErrStopped is returned by Do once Run has returned.
var ErrStopped = errors.New("the pipeline has stopped")

// Run shapes traffic until ctx ends, and then flushes. It reports whether a
// reader may still hold part of a recut sample, and so needs the guard.
func (p *Pipeline) Run(ctx context.Context) (unfinished bool) {
	defer close(p.stopped)
	var stop atomic.Bool
	defer context.AfterFunc(ctx, func() {
		stop.Store(true)
		p.Port.Wake()
	})()
	for !stop.Load() {
		p.step(packet.Never)
	}
	return p.drain()
}

// step takes a turn, and waits for the next one, but not past limit.
func (p *Pipeline) step(limit time.Duration) {
	readBefore := p.readCount
	next := p.turn()
	for range len(p.requests) {
		(<-p.requests)()
		next = 0
	}
	// While packets leave at the link's pace, what arrives would wait for the
	// next turn anyway, and need not cost a wake-up of its own.
	const soon = 1600 * time.Microsecond
	switch next, now := min(next, limit), p.Clock(); {
	case next <= now:
	case p.pacing && next-now <= soon:
		p.Port.Nap(next)
	case p.readCount-readBefore >= burstFrames:
		p.Port.Nap(min(next, now+gatherTime))
	default:
		p.Port.Wait(next)
	}
}

// Do runs f on the pipeline's goroutine, after the pipeline has taken in every
// earlier change to the poll table. If it fails, f may yet run.
func (p *Pipeline) Do(ctx context.Context, f func()) error {
	done := make(chan struct{})
	request := func() {
		p.followPolls(p.Clock())
		f()
		close(done)
	}
	for requests := p.requests; ; requests = nil {
		select {
		case requests <- request:
			p.Port.Wake()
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
	start := p.Clock()
	p.draining = true
	p.reconfigure(start)
	for _, s := range p.streams {
		s.solicit = p.awaited(s.writer)
	}
	for now := start; now-start < ackBound; now = p.Clock() {
		p.step(now + look)
		if !p.anyAwaited() && (p.active+p.goodbyes == 0 || now-start >= flushBound) {
			break
		}
	}
	p.released = true
	p.Port.Release()
	p.followOff()
	start = p.Clock()
	for now := start; now-start < flushBound; now = p.Clock() {
		p.step(now + look)
		if !p.unread && p.active == 0 && p.Port.Flush() {
			break
		}
	}
	return p.anyAwaited()
}

func (p *Pipeline) anyAwaited() bool {
	for _, w := range p.writers {
		if p.awaited(w) {
			return true
		}
	}
	return false
}

// awaited reports whether a reader may lack part of a sample that was recut,
// and that the writer would repair in fragments of another size.
func (p *Pipeline) awaited(w *writer) bool {
	if w.recorded == 0 || p.Directory.Gone(w.guid) {
		return false
	}
	from := w.first
	if len(w.readers) > 0 && !w.unheard() {
		acked := noSeq
		for _, r := range w.readers {
			if !p.Directory.Gone(r.guid) {
				acked = min(acked, r.acked)
			}
		}
		from = max(from, acked)
	} else if !w.inherited && (!w.beating || !w.hasReliableStream()) {
		return false
	}
	for i := w.search(from); i < w.samples.len(); i++ {
		if sm := w.samples.at(i); sm.recorded && sm.cut.FragmentSize != sm.writerSize {
			return true
		}
	}
	return false
}
