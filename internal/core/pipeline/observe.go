package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// observe counts a datagram that has already left by itself. Each writer is
// charged for its submessages, and the first for the headers too.
func (p *Pipeline) observe(now time.Duration, d *fragment.Datagram, l *lane, m rtps.Message, v survey) {
	const udpHeader = 8
	wire := len(d.Payload) + udpHeader + d.Packets*(d.Overhead()-udpHeader+p.link.Overhead)
	var first *stream
	for sub, ok := m.Next(); ok && v.user; sub, ok = m.Next() {
		guid, ok := sub.Writer()
		if !ok || guid.Entity.Builtin() || sub.Kind == rtps.KindAckNack || sub.Kind == rtps.KindNackFrag {
			continue
		}
		w := p.writer(now, guid)
		if w == nil {
			continue
		}
		s := p.laneStream(now, w, l)
		if s == nil {
			continue
		}
		s.observe(&sub)
		if first == nil {
			first = s
		} else if s != first {
			s.meters.sentBytes(0, sub.Length())
			wire -= sub.Length()
		}
	}
	switch {
	case first != nil:
	case v.control:
		first = p.controlStream(now, p.destinations[d.Dst.Addr()])
	default:
		p.opaqueCount++
		if first = p.wholeStream(now, nil, l); first == nil {
			p.meter.Drops.Limit++
			return
		}
		first.meters.offered(len(d.Payload), true)
		first.meters.sentSample(true)
	}
	if first.meters.sentBytes(d.Packets, wire); d.Packets > 1 {
		first.meters.uncut()
	}
}

func (s *stream) observe(sub *rtps.Submessage) {
	if sub.Kind != rtps.KindData && sub.Kind != rtps.KindDataFrag {
		return
	}
	d, _ := rtps.ParseData(*sub)
	switch end := d.Offset() + int64(len(d.Payload)); {
	case rises(&s.highest, d.Seq):
		isNew := rises(&s.writer.offered, d.Seq)
		s.meters.offered(int(d.SampleSize), isNew)
		s.meters.sentSample(isNew)
		s.observed = end
	case d.Seq == s.highest && rises(&s.observed, end):
	default:
		s.meters.repaired()
	}
}
