package egress

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

// sendsPerTurn is three of the port's batches, after which reading gets a turn.
const sendsPerTurn = 192

// An openPacket is the one being filled, in the port's buffer.
type openPacket struct {
	fragment.Packer
	envelope     intake.Envelope
	contributors []*roster.Stream
	hasData      bool // and not only GAPs, which cost no token
	closed       bool // nothing may follow what it holds
	// joinable is the stream whose heartbeats and GAPs may go in it, or nil.
	joinable *roster.Stream
}

func (p *openPacket) start(s *roster.Stream, buf []byte) {
	p.envelope, p.contributors, p.hasData, p.closed = *s.Envelope(), append(p.contributors[:0], s), false, false
	p.Start(buf[:p.envelope.Route.Overhead()], p.envelope.Header, s.Limit())
}

// Transmit sends what the scheduler releases, and reports whether that was
// anything. If it is the kernel that holds packets back, it returns the time
// until which there is no use in trying.
func (e *Egress) Transmit(now time.Duration) (sent bool, heldUntil time.Duration) {
	port := e.parts.Port
	if !port.Flush() {
		return false, packet.Never
	}
	if e.parts.Backlog.Idle() {
		return false, 0
	}
	room, retry := e.parts.Paths.Room(now)
	for n := 0; n < sendsPerTurn && room > 0; n++ {
		buf := port.Buffer()
		if buf == nil {
			if !port.Flush() {
				return sent, packet.Never
			}
			continue
		}
		f := e.parts.Scheduler.Next(now)
		if f == nil {
			break
		}
		size := e.emit(now, e.flowOf(f), buf)
		room, sent = room-size, sent || size > 0
	}
	switch {
	case !port.Flush():
		return sent, packet.Never
	case room <= 0 && sent:
		if room, retry = e.parts.Paths.Room(now); room > 0 {
			return sent, 0
		}
		fallthrough
	case room <= 0:
		return sent, retry
	}
	return sent, 0
}

// Left tells the scheduler that the packets of this turn have reached the link
// only now. It returns their bytes.
func (e *Egress) Left(clock func() time.Duration) (bytes int) {
	if bytes, e.unsent = e.unsent, 0; bytes > 0 {
		e.parts.Scheduler.Left(clock(), bytes)
	}
	return bytes
}

// emit sends one packet that a flow opens, and returns its size on the wire.
func (e *Egress) emit(now time.Duration, f *flow, buf []byte) int {
	s, p := f.stream, &e.packet
	if d := e.parts.Backlog.NextDatagram(now, s); d != nil && !f.isSpare {
		return e.emitDatagram(now, f, d, buf)
	}
	if p.start(s, buf); e.fill(now, f) == 0 {
		if entry, _ := e.parts.Backlog.NextSpare(now, s); f.isSpare && entry != nil {
			e.parts.Backlog.DropSpare(now, s, entry) // it no longer fits a packet
		} else if !f.isSpare && e.wrapOversize(now, s) {
			return e.emitDatagram(now, f, e.parts.Backlog.NextDatagram(now, s), buf)
		}
		e.Schedule(now, s)
		return 0
	}
	others := 0
	for p.hasData && !p.closed && p.envelope.Route.Overhead()+s.Limit()-len(p.Bytes()) >= rtps.DataOverhead+rtps.InfoTimeLength {
		next := e.parts.Scheduler.Companion(now)
		if next == nil {
			break
		}
		c := e.flowOf(next)
		if *c.stream.Envelope() != p.envelope || e.parts.Backlog.NextDatagram(now, c.stream) != nil {
			continue
		}
		took := e.fill(now, c)
		if took == 0 {
			break
		}
		c.stream.Counter().Sent(0, took)
		others, p.contributors = others+took, append(p.contributors, c.stream)
	}
	for _, c := range p.contributors {
		if !p.closed {
			p.joinable = c
		}
		e.parts.Protocol.Announce(now, c)
		p.joinable = nil
	}
	return e.sendPacket(now, s, others)
}

// fill adds to the open packet what a stream has and fits, and returns how many bytes.
func (e *Egress) fill(now time.Duration, f *flow) int {
	s, p, queues := f.stream, &e.packet, e.parts.Backlog
	if _, controlled := s.Controller(); controlled {
		queues.Shed(now, s, true)
	}
	before, released := len(p.Bytes()), f.Released()
	next, last := queues.Next, int64(0)
	if f.isSpare {
		next = queues.NextSpare
	}
	for again := false; !again; {
		// Two passes of a sample in one packet would be lost together.
		entry, run := next(now, s)
		if entry == nil || entry.Seq() == last && run.From == 1 {
			break
		}
		to, sm := entry.To(), entry.Sample()
		if !entry.Repair() && (entry.Arrived() > released && p.hasData || !e.closeHole(s, entry, &to) || s.Writer().Rule().NoCut && sm.Batch() > 1) {
			break
		}
		if !sm.Fix() {
			continue
		}
		n := sm.Pack(&p.Packer, to, run, s.Limit())
		if n == 0 {
			break
		}
		last, p.hasData, p.closed = entry.Seq(), true, p.closed || endsPacket(s, to.Entity)
		again = queues.Took(now, s, entry, fragment.Range{From: run.From, To: run.From + n}, false)
	}
	took := len(p.Bytes()) - before
	if took > 0 {
		f.Took(took)
		e.parts.Agenda.Touch(s)
		e.Schedule(now, s)
	}
	return took
}

// closeHole adds the GAPs that have to precede a sample, and reports whether all fit.
func (e *Egress) closeHole(s *roster.Stream, entry *backlog.Entry, to *rtps.GUID) bool {
	for {
		dest, gap, ok := e.parts.Protocol.Hole(s, entry.Seq())
		if !ok || !e.packet.Gap(dest, &gap) {
			return !ok
		}
		// After INFO_DST a packet cannot address everyone again.
		if e.parts.Protocol.Told(s); len(s.Readers()) == 1 && !s.Multicast() {
			to.Prefix = dest
		}
	}
}

// endsPacket reports whether nothing may follow data for this reader. In a group
// there may be a participant without it, which would read no further.
func endsPacket(s *roster.Stream, reader rtps.EntityID) bool {
	if reader == 0 || !s.Envelope().Route.Dst.Addr().IsMulticast() {
		return false
	}
	for _, rd := range s.Readers() {
		if !rd.Dialect().SkipsUnknownReaders {
			return true
		}
	}
	return !s.Matched()
}

// wrapOversize makes a datagram of the stream's next piece, which is too large for
// a packet, and reports whether there is one.
func (e *Egress) wrapOversize(now time.Duration, s *roster.Stream) bool {
	queues := e.parts.Backlog
	if entry, _ := queues.Next(now, s); entry == nil || !queues.RoomForPiece(now, s) {
		return false
	}
	entry, run := queues.Next(now, s)
	if entry == nil || !entry.Sample().Fix() {
		return false
	}
	sm, to, arrived, batch := entry.Sample(), entry.To(), entry.Arrived(), int64(1)
	if s.Writer().Rule().NoCut && !entry.Repair() {
		batch = max(sm.Batch(), 1)
	}
	run.To = min(run.To, run.From+batch)
	var pk fragment.Packer
	pk.Start(e.scratch[:0], s.Envelope().Header, roster.MaxMessage)
	n := sm.Pack(&pk, to, run, s.Limit())
	if n == 0 {
		// It came in one datagram, so it fits in one without the address.
		if n = sm.Pack(&pk, rtps.GUID{Entity: to.Entity}, run, s.Limit()); n == 0 {
			s.Counter().Dropped(meter.Limit)
		}
	}
	if queues.Took(now, s, entry, fragment.Range{From: run.From, To: run.From + max(n, 1)}, true); n > 0 {
		queues.PostPiece(arrived, s, pk.Bytes())
	}
	return n > 0
}

// emitDatagram sends a stream's first datagram, or the next IP fragment of it.
func (e *Egress) emitDatagram(now time.Duration, f *flow, d *backlog.Datagram, buf []byte) int {
	s := f.stream
	envelope, payload := d.Content()
	offset, id := d.Progress()
	headers, paid, next := envelope.Route.Overhead(), 0, 0
	if offset == 0 {
		e.ipID++
		if id, paid = e.ipID, max(len(payload), 1); len(payload) > s.Limit() {
			s.Counter().Uncut()
		}
		if !d.Piece() && !s.Urgent() {
			s.Counter().SentSample(true)
		}
	}
	if offset == 0 && (headers+len(payload) <= s.Path().MTU() || e.parts.KernelFragments) {
		buf = append(buf[:headers], payload...)
		envelope.Route.Seal(buf, id, false)
	} else {
		buf, next = envelope.Route.AppendFragment(buf[:0], payload, offset, s.Path().MTU(), id)
	}
	f.Took(len(buf))
	wire := e.send(now, s, envelope.Hop, buf, paid, 0)
	e.parts.Protocol.Shown(now, s)
	if e.parts.Backlog.Advance(now, s, next, id); next == 0 {
		e.parts.Protocol.Announce(now, s) // before the next piece is in the way
	}
	e.Schedule(now, s)
	return wire
}

// sendPacket sends the open packet. Other streams have counted so many of its bytes as theirs.
func (e *Egress) sendPacket(now time.Duration, s *roster.Stream, others int) int {
	p, paid := &e.packet, 0
	b := p.Bytes()
	if e.ipID++; p.hasData {
		paid = len(b) - p.envelope.Route.Overhead()
	}
	p.envelope.Route.Seal(b, e.ipID, s.Path().ProbesMTU(now, len(b)))
	return e.send(now, s, p.envelope.Hop, b, paid, others)
}

// send hands a packet to the port. Its controller is charged for so many bytes.
func (e *Egress) send(now time.Duration, s *roster.Stream, hop packet.Hop, ip []byte, paid, others int) int {
	wire := len(ip) + e.parts.Paths.Link().Overhead
	hop.Peer = s.Path().Peer()
	e.parts.Port.Queue(ip, hop)
	e.parts.Scheduler.Sent(now, shaper.Cost{WireBytes: wire, MessageBytes: paid})
	s.Counter().Sent(1, wire-others)
	s.Path().Sent(now, wire, s.Urgent())
	e.unsent += wire
	return wire
}
