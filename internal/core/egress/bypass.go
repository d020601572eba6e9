package egress

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/roster"
)

// Queueing a small sample costs more than sending it. So one that fits a packet,
// has nothing ahead of it and would be released at once is copied straight from
// its datagram into a packet. That stays open for more of the same stream until
// the turn has read all it will.
type bypass struct {
	flow  *flow // whose packet is open, or nil
	room  int   // what the kernel may still be given in this turn
	asked bool  // room has been read in this turn
}

// Bypass sends a new sample without queueing it, and reports whether it could.
func (e *Egress) Bypass(now time.Duration, s *roster.Stream, ev *intake.Event) bool {
	b, p, d := &e.bypass, &e.packet, &ev.Data
	if _, controlled := s.Controller(); controlled || d.FragmentSize != 0 || b.flow != nil && b.flow.stream != s ||
		!fragment.FitsWhole(int64(d.SampleSize), len(d.InlineQoS.Bytes), s.Writer().Terms().Limit) ||
		!e.parts.Backlog.Clear(s, d.Seq) || !e.parts.Protocol.Follows(s, d.Seq) || endsPacket(s, d.Reader) {
		return false
	}
	if b.flow == nil || b.flow.version != s.Version() || !p.Submessage(&ev.Submessage) {
		if e.closeBypass(now); !e.openBypass(now, s) || !p.Submessage(&ev.Submessage) {
			b.flow = nil
			return false
		}
	}
	p.hasData, p.joinable = true, s
	e.parts.Backlog.Bypassed(now, s, d.Seq)
	return true
}

func (e *Egress) openBypass(now time.Duration, s *roster.Stream) bool {
	b, port := &e.bypass, e.parts.Port
	if !b.asked {
		b.room, _ = e.parts.Paths.Room(now)
		b.asked = true
	}
	buf := port.Buffer()
	if buf == nil && port.Flush() {
		buf = port.Buffer()
	}
	if buf == nil || b.room <= 0 {
		return false
	}
	e.parts.Agenda.Touch(s)
	f := e.flow(now, s, false)
	if f.Ready(now, now); e.parts.Scheduler.Next(now) != f.Flow {
		return false
	}
	b.flow = f
	e.packet.start(s, buf)
	return true
}

func (e *Egress) closeBypass(now time.Duration) {
	f, p := e.bypass.flow, &e.packet
	if f == nil {
		return
	}
	e.bypass.flow, p.joinable = nil, nil
	f.Took(len(p.Bytes()) - p.envelope.Route.Overhead())
	e.bypass.room -= e.sendPacket(now, f.stream, 0)
	e.Schedule(now, f.stream)
}

// EndBypass sends the open packet. Call it before the scheduler is asked for others.
func (e *Egress) EndBypass(now time.Duration) {
	e.closeBypass(now)
	e.bypass.asked = false
}
