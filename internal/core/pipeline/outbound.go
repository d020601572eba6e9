package pipeline

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// receive takes in what the port has, and reports whether it may have more.
func (p *Pipeline) receive(now time.Duration) bool {
	for n := range readsPerTurn {
		// A burst of new streams or readers is slow, and the lease must not wait.
		if n%8 == 7 && p.Clock()-now > longestReceive {
			break
		}
		f, ok := p.Port.Read()
		if !ok {
			return false
		}
		p.readCount++
		trains := p.outbound
		if f.Inbound {
			trains = p.inbound
		}
		d, complete, err := trains.Add(now, f.IP)
		switch {
		case err != nil:
			p.meter.Drops.Malformed++
		case !complete:
		case f.Inbound:
			p.takeInbound(now, &d, f.Hop)
		default:
			p.takeOutbound(now, &d, f.Hop)
		}
	}
	return true
}

func (p *Pipeline) takeOutbound(now time.Duration, d *fragment.Datagram, hop packet.Hop) {
	dest := p.destination(now, d.Dst.Addr())
	if dest == nil {
		p.meter.Drops.Limit++
		return
	}
	dest.peer, dest.peerSeen = hop.Peer, now
	hop.Peer = [6]byte{}
	l := lane{route: d.Route, hop: hop}

	v := survey{whole: true}
	m, err := rtps.Parse(d.Payload)
	if err == nil {
		v, l.header = surveyOf(m), m.Header
	}
	if v.discovery {
		p.Directory.Observe(now, d.Src, d.Dst, d.Payload, false)
	}
	var w *writer
	if v.user {
		if w = p.writer(now, v.writer); w != nil && !w.plain && (v.whole || v.sealed) {
			w.verbatim = true
		}
	}
	switch {
	case p.Observe:
		p.observe(now, d, &l, m, v)
	case v.whole || w != nil && w.verbatim || !v.user && !v.control:
		p.takeWhole(now, d, &l, w, v.control && !v.user)
	case !v.user && !v.goodbye && len(d.Payload) <= dest.mtu-d.Overhead() && !p.carriesBuiltin(m):
		p.postControl(now, dest, &l, d.Payload, true)
	default:
		p.takeApart(now, d, &l, m, w)
	}
}

// takeWhole queues a datagram as it is: with discovery if that is all it
// holds, else behind its writer's traffic if that is known.
func (p *Pipeline) takeWhole(now time.Duration, d *fragment.Datagram, l *lane, w *writer, control bool) {
	p.opaqueCount++
	switch {
	case d.Hollow != 0:
		p.meter.Drops.Unpolled++
	case control:
		p.postControl(now, p.destinations[d.Dst.Addr()], l, d.Payload, true)
	case w != nil && p.parks(now, w):
		p.park(now, w, l, d.Payload, true)
	default:
		p.queueWhole(now, w, l, d.Payload)
	}
}

// wholeStream returns the stream for a datagram of w, which may be nil. Those
// with no writer are told apart by port, so that encrypted discovery does not
// wait behind encrypted data.
func (p *Pipeline) wholeStream(now time.Duration, w *writer, l *lane) *stream {
	if dst := l.route.Dst; w == nil {
		return p.stream(now, p.opaque, netip.AddrPortFrom(dst.Addr(), dst.Port()%8))
	}
	return p.laneStream(now, w, l)
}

func (p *Pipeline) queueWhole(now time.Duration, w *writer, l *lane, payload []byte) {
	s := p.wholeStream(now, w, l)
	if s == nil {
		p.meter.Drops.Limit++
		return
	}
	s.meters.offered(len(payload), true)
	if !p.reserve(now, parcelCost(payload), s) {
		s.meters.dropped(reasonMemory)
		return
	}
	p.post(s, p.newParcel(now, l, payload))
}

// carriesBuiltin reports whether a message is from a builtin writer that has a
// stream of its own, because one of its samples had to be cut.
func (p *Pipeline) carriesBuiltin(m rtps.Message) bool {
	for sub, ok := m.Next(); ok; sub, ok = m.Next() {
		if guid, ok := sub.Writer(); ok && p.writers[guid] != nil {
			return true
		}
	}
	return false
}

// takeApart hands each submessage to its writer, or repacks it with discovery.
// w, which may be nil, saves looking up the first writer again.
func (p *Pipeline) takeApart(now time.Duration, d *fragment.Datagram, l *lane, m rtps.Message, w *writer) {
	dest := p.destinations[d.Dst.Addr()]
	limit := dest.mtu - d.Overhead()
	var s *stream
	for start := m.Offset(); ; start = m.Offset() {
		sub, ok := m.Next()
		if !ok {
			break
		}
		guid, ok := sub.Writer()
		if !ok {
			continue
		}
		l.header = sub.Source
		if guid.Entity.Builtin() && p.holdsGoodbye(now, l, &sub) {
			continue
		}
		if p.isControl(&sub, guid, limit) {
			p.relay(now, dest, l, &sub, limit)
			continue
		}
		if w == nil || w.guid != guid {
			w, s = p.writer(now, guid), nil
		}
		hollow := d.Hollow > start && d.Hollow < m.Offset()
		switch {
		case w == nil:
			p.meter.Drops.Limit++
		case !hollow && p.parks(now, w):
			p.park(now, w, l, p.alone(&sub), false)
		default:
			if s == nil {
				s = p.laneStream(now, w, l)
			}
			p.fromWriter(now, s, &sub, hollow)
		}
	}
	p.dispatch(now, &p.relayed)
}

// isControl reports whether a submessage goes straight to the control queue.
func (p *Pipeline) isControl(sub *rtps.Submessage, writer rtps.GUID, limit int) bool {
	switch {
	case sub.Kind == rtps.KindAckNack || sub.Kind == rtps.KindNackFrag || writer.Entity == rtps.ParticipantsWriter:
		return true
	case !writer.Entity.Builtin() || p.writers[writer] != nil:
		return false
	case sub.Kind != rtps.KindData && sub.Kind != rtps.KindDataFrag:
		return true
	}
	d, _ := rtps.ParseData(*sub)
	return d.Sealed() || d.FragmentSize == 0 && fragment.FitsWhole(int64(d.SampleSize), len(d.InlineQoS.Bytes), limit)
}

// laneStream returns the writer's stream for this lane, or nil past a limit.
func (p *Pipeline) laneStream(now time.Duration, w *writer, l *lane) *stream {
	streams := len(w.streams)
	s := p.stream(now, w, l.route.Dst)
	if s == nil {
		return nil
	}
	if w.header = l.header; p.express.stream == s && s.lane != *l {
		p.closeExpress(now)
	}
	s.follow(now, l)
	if len(w.streams) > streams {
		p.want(now, s)
		p.refilter(now, w)
	}
	return s
}

// fromWriter takes a writer's submessage, which came for the stream s.
func (p *Pipeline) fromWriter(now time.Duration, s *stream, sub *rtps.Submessage, hollow bool) {
	if s == nil {
		p.meter.Drops.Limit++
		return
	}
	p.arrivals++
	if sub.Dest != s.peer && sub.Dest != (rtps.Prefix{}) && !s.multicast() {
		s.peer = sub.Dest
		s.findReaders()
	}
	w, targets := s.writer, s.copies
	if len(targets) == 0 {
		targets = []*stream{s}
	}
	// The survey has parsed these once. HEARTBEAT_FRAG counts in the writer's
	// fragments and speaks of bytes that are still queued, so it ends here.
	switch sub.Kind {
	case rtps.KindData, rtps.KindDataFrag:
		d, _ := rtps.ParseData(*sub)
		if w.plain = true; len(s.copies) == 0 && d.Seq >= s.carried.To {
			if d.Seq > s.carried.To {
				s.carried.From = d.Seq
			}
			s.carried.To = d.Seq + 1
		}
		decided := false
		for _, t := range targets {
			t.lastUsed = now
			decided = p.takeData(now, t, sub, &d, hollow) || decided
		}
		if decided {
			p.setGate(now, s)
		}
	case rtps.KindHeartbeat:
		h, _ := rtps.ParseHeartbeat(*sub)
		p.noteHeartbeat(now, w, &h)
		for _, t := range targets {
			p.holdHeartbeat(now, t, sub.Dest, &h)
		}
	case rtps.KindGap:
		g, _ := rtps.ParseGap(*sub)
		for _, t := range targets {
			p.holdGap(now, t, sub.Dest, &g)
		}
	}
}
