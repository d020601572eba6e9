package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// inbound reads a copy of what the host received.
func (p *Pipeline) inbound(now time.Duration, d *intake.Datagram) {
	if d.Trimmed || len(d.Events) == 0 {
		return
	}
	if p.paths.Heard(now, d.Route.Src.Addr(), d.Peer) {
		p.admission.NewNeighbour()
	}
	if d.Content.Has(intake.Discovery) {
		p.options.Directory.Observe(now, d.Route.Src, d.Route.Dst, d.Payload, true)
	}
	for i := range d.Events {
		e := &d.Events[i]
		// Only a NACK makes a writer known, which may have sent nothing since a restart.
		if from, to := e.AckNack.Missing.Run(0); !e.IsAnswer() || p.options.Observe ||
			(e.Writer.Entity.Builtin() || e.Kind == rtps.KindAckNack && from == to) && p.roster.Find(e.Writer) == nil {
			continue
		}
		w, reader := p.roster.Answering(now, e.Writer, e.Reader(), e.Source.Vendor, &d.Route)
		switch {
		case reader == nil:
		case e.Kind == rtps.KindAckNack:
			p.protocol.AckNack(now, w, reader, &e.AckNack)
		default:
			p.protocol.NackFrag(now, w, reader, &e.NackFrag)
		}
	}
}

// outbound takes a datagram that the host sent.
func (p *Pipeline) outbound(now time.Duration, d *intake.Datagram) {
	to := p.paths.To(now, d.Route.Dst.Addr())
	if to == nil {
		p.meters.Dropped(meter.Limit)
		return
	}
	if to.Routed(now, d.Peer); d.Content.Has(intake.Discovery) {
		p.options.Directory.Observe(now, d.Route.Src, d.Route.Dst, d.Payload, false)
	}
	var w *roster.Writer
	if d.Content.Has(intake.User) {
		if w = p.roster.Writer(now, d.Writer); w == nil {
			return
		}
	}
	switch {
	case p.options.Observe:
		p.observe(now, d, to)
	case w != nil && w.Verbatim(d.Form) || d.Form == intake.Opaque || d.Content == 0:
		p.keepWhole(now, d, to, w)
	default:
		p.takeApart(now, d, to, w)
	}
}

// stream returns a writer's stream for an envelope, which every part then knows, or nil.
func (p *Pipeline) stream(now time.Duration, w *roster.Writer, e *intake.Envelope) *roster.Stream {
	if w == nil {
		return nil
	}
	s := p.roster.Stream(now, w, e)
	p.applyChanges(now)
	return s
}

// takeApart hands each submessage to the part that it is for. w, which may be nil,
// saves looking up the first writer again.
func (p *Pipeline) takeApart(now time.Duration, d *intake.Datagram, to *path.Path, w *roster.Writer) {
	limit := to.MTU() - d.Route.Overhead()
	whole := !d.Content.Has(intake.User|intake.Goodbye) && len(d.Payload) <= limit
	for i := 0; whole && i < len(d.Events); i++ {
		whole = p.isControl(&d.Events[i], limit)
	}
	if whole {
		p.egress.Control(now, to, &d.Envelope, d.Payload)
		return
	}
	var s *roster.Stream
	for i := range d.Events {
		e := &d.Events[i]
		if d.Header = e.Source; p.isControl(e, limit) {
			p.egress.Relay(now, to, &d.Envelope, e, limit)
			continue
		}
		if w == nil || w.GUID() != e.Writer {
			w, s = p.roster.Writer(now, e.Writer), nil
		}
		if s == nil {
			s = p.stream(now, w, &d.Envelope)
		}
		if s != nil {
			p.fromWriter(now, s, e)
		}
	}
	p.egress.EndRelay(now)
}

// isControl reports whether a submessage goes straight to the control stream. A
// builtin writer gets streams of its own once one of its samples has to be cut.
func (p *Pipeline) isControl(e *intake.Event, limit int) bool {
	_, goodbye := e.Withdrawn()
	switch d := &e.Data; {
	case e.IsAnswer() || goodbye || e.Writer.Entity == rtps.ParticipantsWriter:
		return true
	case !e.Writer.Entity.Builtin() || p.roster.Find(e.Writer) != nil:
		return false
	default:
		return !e.IsData() || d.Sealed() || d.FragmentSize == 0 && fragment.FitsWhole(int64(d.SampleSize), len(d.InlineQoS.Bytes), limit)
	}
}

// fromWriter takes a writer's submessage. HEARTBEAT_FRAG counts in the writer's
// fragments and speaks of bytes that are still queued, so it ends here.
func (p *Pipeline) fromWriter(now time.Duration, s *roster.Stream, e *intake.Event) {
	s.Note(now, e)
	if needless, fresh := p.roster.Needless(now, s, e); needless {
		if fresh {
			s.Counter().Dropped(meter.Duplicate)
		}
		return
	}
	if e.IsData() {
		p.admission.Data(now, s, e)
		return
	}
	targets := s.Copies()
	if len(targets) == 0 {
		targets = []*roster.Stream{s}
	}
	for _, t := range targets {
		switch e.Kind {
		case rtps.KindHeartbeat:
			p.protocol.Heartbeat(now, t, e.Dest, &e.Heartbeat)
		case rtps.KindGap:
			p.protocol.Gap(now, t, e.Dest, &e.Gap)
		}
	}
}

// observe counts a datagram that has already left by itself. Each writer is
// charged for its submessages, and the first for the headers too.
func (p *Pipeline) observe(now time.Duration, d *intake.Datagram, to *path.Path) {
	const udpHeader = 8
	wire := len(d.Payload) + udpHeader + d.Packets*(d.Route.Overhead()-udpHeader+p.paths.Link().Overhead)
	var first *roster.Stream
	for i := range d.Events {
		e := &d.Events[i]
		if e.IsAnswer() || e.Writer.Entity.Builtin() {
			continue
		}
		s := p.stream(now, p.roster.Writer(now, e.Writer), &d.Envelope)
		if s != nil && e.IsData() {
			p.admission.Observe(s, &e.Data)
		}
		if first == nil {
			first = s
		} else if s != nil && s != first {
			s.Counter().Sent(0, e.Length())
			wire -= e.Length()
		}
	}
	if first == nil && d.Content != 0 {
		first = p.roster.Control(now, to)
	} else if first == nil {
		if first = p.roster.Opaque(now, d.Route.Dst); first == nil {
			return
		}
		p.meters.Opaque()
		first.Counter().Offered(len(d.Payload), true)
		first.Counter().SentSample(true)
	}
	if first.Counter().Sent(d.Packets, wire); d.Packets > 1 {
		first.Counter().Uncut()
	}
}
