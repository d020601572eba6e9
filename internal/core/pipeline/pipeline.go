// Package pipeline is the loop that shapes the traffic of one port. It owns no
// state of the traffic, and calls the parts of the core in turn:
//
//	port -> intake -> roster -> admission -> backlog -> egress -> port
//	           |                                ^  \       ^
//	           +----------> reliability --------+   store  |
//	                              +------------------------+
//
// One goroutine, in Run, owns all of them. Others reach it through Do.
package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

// A turn reads at most two of the largest datagrams' worth of packets, so that
// sending does not starve. A burst of new streams is slow, and is cut short in time too.
const (
	readsPerTurn   = 128
	longestReceive = 20 * time.Millisecond
)

// Measuring the link waits this long for the next batch, to share its wake-up.
const longestSlip = 3 * time.Millisecond

// An outcome is what a turn leaves for the next.
type outcome struct {
	next   time.Duration // when that is due
	read   int           // how many frames it read
	unread bool          // there may be more
	pacing bool          // it sent, and left more for the scheduler to release
}

// turn does what is due.
func (p *Pipeline) turn() (o outcome) {
	now := p.options.Clock()
	if now >= min(p.renewAt, p.renewed+packet.RenewEvery) {
		p.tick(now)
	}
	p.followChanges(now)
	o.read, o.unread = p.receive(now)
	p.frames += uint64(o.read)
	p.egress.EndBypass(now)

	now = p.options.Clock()
	next := min(p.renewAt, p.followChanges(now), p.egress.SayGoodbyes(now, p.state == released))
	p.agenda.Due(now, func(s *roster.Stream) {
		p.admission.Attend(now, s)
		p.egress.Schedule(now, s)
	})
	sent, heldUntil := p.egress.Transmit(now)
	if bytes := p.egress.Left(p.options.Clock); bytes > 0 {
		now, p.streak = p.options.Clock(), min(p.streak+bytes, flatOutBytes)
	}
	p.agenda.Settle(func(s *roster.Stream) { p.settle(now, s) })

	measure := p.followLink()
	if next = min(next, p.agenda.Next(now)); o.unread {
		next = now
	}
	wake := max(heldUntil, p.scheduler.Wake(now))
	if o.pacing = sent && wake <= min(next, measure+longestSlip); o.pacing {
		o.next = wake
	} else {
		o.next = min(next, measure, wake)
	}
	return o
}

// receive takes in what the port has, and reports whether it may have more.
func (p *Pipeline) receive(now time.Duration) (n int, more bool) {
	for ; n < readsPerTurn && (n%8 != 7 || p.options.Clock()-now <= longestReceive); n++ {
		f, ok := p.options.Port.Read()
		if !ok {
			return n, false
		}
		p.meters.Read()
		switch d, err := p.intake.Add(now, &f); {
		case err != nil:
			p.meters.Dropped(meter.Malformed)
		case d == nil:
		case d.Inbound:
			p.inbound(now, d)
		default:
			p.outbound(now, d)
		}
	}
	return n, true
}

// settle tidies a stream that this turn has touched.
func (p *Pipeline) settle(now time.Duration, s *roster.Stream) {
	p.backlog.Shed(now, s, false)
	p.admission.Attend(now, s)
	p.protocol.Announce(now, s)
	p.egress.Schedule(now, s)
	p.protocol.Assert(now, s)
	p.agenda.At(s, min(p.admission.Deadline(s), p.backlog.Deadline(now, s), p.protocol.Deadline(now, s)))
	if _, controlled := s.Controller(); !controlled && p.backlog.Pending(s) {
		s.Path().Waiting(now)
	}
}
