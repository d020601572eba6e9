package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// Queueing a small sample costs more than sending it. So one that fits a packet,
// has nothing ahead of it and would be released at once is copied straight from
// its datagram into a packet. That stays open for more of the same stream until
// the turn has read all it will.
type express struct {
	stream *stream // whose packet is open, or nil
	room   int     // what the kernel may still be given in this turn
	asked  bool    // room has been read in this turn
}

// sendAtOnce sends a new sample without queueing it, and reports whether it could.
func (p *Pipeline) sendAtOnce(now time.Duration, s *stream, sub *rtps.Submessage, d *rtps.Data) bool {
	e := &p.express
	if e.stream != nil && e.stream != s || s.controller != nil || !s.empty() || d.Seq <= s.highest || d.FragmentSize != 0 ||
		!fragment.FitsWhole(int64(d.SampleSize), len(d.InlineQoS.Bytes), s.writer.limit) || s.endsPacket(d.Reader) ||
		len(s.picky) > 0 && d.Seq > s.highest+1 {
		return false
	}
	if e.stream == nil || !p.packer.Submessage(sub) {
		if p.closeExpress(now); !p.openExpress(now, s) {
			return false
		}
		if !p.packer.Submessage(sub) {
			e.stream = nil
			return false
		}
	}
	s.load, s.shownAt, p.packedData = s.load.Arrival(now, 0, 0), now, true
	if s.left(d.Seq); !s.bestEffort {
		p.sentReliably(now, s.dest)
	}
	return true
}

func (p *Pipeline) openExpress(now time.Duration, s *stream) bool {
	e := &p.express
	if !e.asked {
		e.room, _ = p.room(now)
		e.asked = true
	}
	buf := p.Port.Buffer()
	if buf == nil && p.Port.Flush() {
		buf = p.Port.Buffer()
	}
	if buf == nil || e.room <= 0 {
		return false
	}
	p.touch(s)
	if s.flow.Ready(now, now); p.sched.Next(now) != s.flow {
		return false
	}
	e.stream = s
	p.packer.Start(buf[:s.route.Overhead()], s.header, s.limit)
	return true
}

func (p *Pipeline) closeExpress(now time.Duration) {
	e := &p.express
	s := e.stream
	if s == nil {
		return
	}
	e.stream = nil
	s.flow.Took(len(p.packer.Bytes()) - s.route.Overhead())
	p.schedule(now, s)
	e.room -= p.sendPacked(now, s, 0)
}

// endExpress sends the open packet, before the scheduler is asked for others.
func (p *Pipeline) endExpress(now time.Duration) {
	p.closeExpress(now)
	p.express.asked = false
}

// openPacket returns the packet that is open for the stream, or nil.
func (p *Pipeline) openPacket(s *stream) *fragment.Packer {
	if p.express.stream != s {
		return nil
	}
	return &p.packer
}
