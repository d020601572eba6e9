package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

// transmit sends what the scheduler releases. If it is the kernel that holds
// packets back, it returns the time until which there is no use in trying.
func (p *Pipeline) transmit(now time.Duration) (heldUntil time.Duration) {
	if !p.Port.Flush() {
		return packet.Never
	}
	if p.active == 0 {
		return 0
	}
	room, retry := p.room(now)
	for n := 0; n < sendsPerTurn && room > 0; n++ {
		buf := p.Port.Buffer()
		if buf == nil {
			if !p.Port.Flush() {
				return packet.Never
			}
			continue
		}
		f := p.sched.Next(now)
		if f == nil {
			break
		}
		room -= p.emit(now, p.tags.streams[f.Tag()], buf)
	}
	if !p.Port.Flush() {
		return packet.Never
	}
	if room <= 0 {
		return retry
	}
	return 0
}

// emit sends one packet that s opens, and returns its size on the wire.
func (p *Pipeline) emit(now time.Duration, s *stream, buf []byte) int {
	if s.parcels.len() > 0 {
		return p.emitParcel(now, s, buf)
	}
	headers := s.route.Overhead()
	p.packer.Start(buf[:headers], s.header, s.limit)
	p.packedData = false
	took, closed := p.fill(now, s)
	if took == 0 {
		if p.wrapOversize(now, s) {
			return p.emitParcel(now, s, buf)
		}
		p.schedule(now, s)
		return 0
	}
	p.contributors = append(p.contributors[:0], s)
	others := 0
	for !closed && headers+s.limit-len(p.packer.Bytes()) >= rtps.DataOverhead+rtps.InfoTimeLength {
		f := p.sched.Companion(now)
		if f == nil {
			break
		}
		c := p.tags.streams[f.Tag()]
		if c.lane != s.lane || c.parcels.len() > 0 {
			continue
		}
		if took, closed = p.fill(now, c); took == 0 {
			break
		}
		c.meters.sentBytes(0, took)
		others += took
		p.contributors = append(p.contributors, c)
	}
	for _, c := range p.contributors {
		if closed {
			p.announce(now, c, nil)
		} else {
			p.announce(now, c, &p.packer)
		}
	}
	return p.sendPacked(now, s, others)
}

// sendPacked sends the open packet.
func (p *Pipeline) sendPacked(now time.Duration, s *stream, others int) int {
	b := p.packer.Bytes()
	p.ipID++
	s.route.Seal(b, p.ipID, s.dest.probesPath(now, len(b)))
	message := 0
	if p.packedData {
		message = len(b) - s.route.Overhead()
	}
	return p.send(now, s, &s.lane, b, message, others)
}

// endsPacket reports whether nothing may follow data for this reader. In a group
// there may be a Fast DDS participant without it, which would read no further.
func (s *stream) endsPacket(reader rtps.EntityID) bool {
	return reader != 0 && s.route.Dst.Addr().IsMulticast()
}

// fill adds to the open packet what the stream has and fits. It returns the
// bytes added, and whether nothing may follow them.
func (p *Pipeline) fill(now time.Duration, s *stream) (took int, closed bool) {
	if keep := s.writer.rule.KeepLatest; s.controller != nil && keep > 0 && s.queue.len() > keep {
		p.thin(now, s)
	}
	before, released := len(p.packer.Bytes()), s.flow.Released()
	for again := false; !again; {
		d, run := p.next(now, s)
		if d == nil || d.state == queued && d.arrived > released && p.packedData {
			break
		}
		if d.state == queued && (!p.closeHole(s, d) || s.writer.rule.NoCut && d.sample.batch > 1) {
			break
		}
		if !p.fix(d.sample) {
			continue
		}
		n := d.pack(&p.packer, run)
		if n == 0 {
			break
		}
		p.packedData, s.shownAt, s.sentAt = true, now, now
		closed = closed || s.endsPacket(d.reader)
		again = p.took(now, s, d, fragment.Range{From: run.From, To: run.From + n})
	}
	if took = len(p.packer.Bytes()) - before; took > 0 {
		s.flow.Took(took)
		p.touch(s)
		p.schedule(now, s)
	}
	return took, closed
}

func (d *delivery) pack(pk *fragment.Packer, run fragment.Range) int64 {
	sm := d.sample
	sm.head.Reader = d.reader
	dest := d.dest
	if size := sm.cut.FragmentSize; size != 0 && fragment.Size(size, len(sm.head.InlineQoS.Bytes), d.stream.limit) != size {
		dest = rtps.Prefix{} // it was cut to go without
	}
	return pk.Pieces(dest, sm.time, &sm.head, &sm.body, sm.cut, run)
}

// wrapOversize makes a parcel of the stream's next piece, which is too large
// for a packet, and reports whether there is one.
func (p *Pipeline) wrapOversize(now time.Duration, s *stream) bool {
	// The parcel is a copy. One may exceed the budget, or a full queue could never empty.
	if d, _ := p.next(now, s); d != nil && p.wrapped > 0 && !p.reserve(now, parcelOverhead+fragment.Cost(maxMessage), s) && !s.empty() {
		p.evictFrom(now, s, reasonMemory)
		return false
	}
	d, run := p.next(now, s)
	if d == nil || !p.fix(d.sample) {
		return false
	}
	if n := int64(d.sample.batch); s.writer.rule.NoCut && d.state == queued && n > 1 {
		run.To = min(run.To, run.From+n)
	} else {
		run.To = run.From + 1
	}
	arrived := d.arrived
	var pk fragment.Packer
	pk.Start(p.scratch[:0], s.header, maxMessage)
	n := d.pack(&pk, run)
	if n == 0 {
		// It came in one datagram, so it fits in one without the address.
		d.dest = rtps.Prefix{}
		if n = d.pack(&pk, run); n == 0 {
			s.meters.dropped(reasonLimit)
		}
	}
	d.copies, run.To, s.shownAt = 1, run.From+max(n, 1), now
	if p.took(now, s, d, run); pk.Empty() {
		return false
	}
	c := p.newParcel(arrived, &s.lane, pk.Bytes())
	c.piece = true
	p.wrapped++
	p.post(s, c)
	return true
}

// emitParcel sends the stream's first parcel, or the next IP fragment of it.
func (p *Pipeline) emitParcel(now time.Duration, s *stream, buf []byte) int {
	c := s.parcels.at(0)
	l, headers, first := c.lane, c.route.Overhead(), c.offset == 0
	message, next := 0, 0
	if first {
		p.ipID++
		c.id, message = p.ipID, max(len(c.payload), 1)
		if len(c.payload) > s.limit {
			s.meters.uncut()
		}
		if !c.piece && s.writer != p.control {
			s.meters.sentSample(true)
		}
	}
	if first && (headers+len(c.payload) <= s.dest.mtu || p.settings.Relay) {
		buf = append(buf[:headers], c.payload...)
		c.route.Seal(buf, c.id, false)
	} else {
		buf, next = c.route.AppendFragment(buf[:0], c.payload, c.offset, s.dest.mtu, c.id)
	}
	s.flow.Took(len(buf))
	wire := p.send(now, s, &l, buf, message, 0)
	if next == 0 {
		p.unpost(now, s, 0)
	} else if c.offset = next; first {
		s.applyOptions(now)
	}
	p.schedule(now, s)
	return wire
}

// send hands a packet to the port, and charges for it. Other streams have
// counted so many of its bytes as theirs.
func (p *Pipeline) send(now time.Duration, s *stream, l *lane, ip []byte, message, others int) int {
	hop, wire := l.hop, len(ip)+p.link.Overhead
	hop.Peer = s.dest.peer
	p.Port.Queue(ip, hop)
	p.sched.Sent(now, shaper.Cost{WireBytes: wire, MessageBytes: message})
	s.meters.sentBytes(1, wire-others)
	s.paced(now, wire)
	s.lastUsed, s.sentAt = now, now
	return wire
}
