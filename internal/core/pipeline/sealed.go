package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/sealed"
)

// keepWhole queues a datagram as it is. w is its first writer, if that shows.
func (p *Pipeline) keepWhole(now time.Duration, d *intake.Datagram, to *path.Path, w *roster.Writer) {
	if p.meters.Opaque(); d.Trimmed {
		p.meters.Dropped(meter.Unpolled)
		return
	}
	if w != nil && !w.Verbatim(intake.Plain) {
		// The writer's other samples are taken apart, and this one has no place among them.
		p.postUnsorted(now, p.stream(now, w, &d.Envelope), d)
		return
	}
	var s *roster.Stream
	m := p.sorter.Sort(now, d)
	switch m.Role {
	case sealed.Unsorted:
		p.postUnsorted(now, p.roster.Opaque(now, d.Route.Dst), d)
		return
	case sealed.Urgent:
	case sealed.Aside:
		s = p.longest(s, p.roster.Find(m.Writer), d)
		for _, other := range m.Others {
			s = p.longest(s, p.roster.Find(other), d)
		}
	case sealed.Farewell:
		for other := range p.roster.Writers() {
			if other.GUID().Prefix == d.Header.Prefix {
				s = p.longest(s, other, d)
			}
		}
	case sealed.Begins, sealed.Continues:
		if m.Hidden {
			w = p.roster.HiddenWriter(now, m.Writer, m.Discovery)
		}
		if s = p.stream(now, w, &d.Envelope); s == nil {
			return
		}
	}
	if s != nil && s.Path() != to {
		s = p.stream(now, s.Writer(), &d.Envelope) // which waits for the other
	}
	if s == nil {
		p.egress.Control(now, to, &d.Envelope, d.Payload)
		return
	}
	if s.Writer().GUID() != m.Writer {
		m.Traits = sealed.Traits{}
	}
	p.backlog.PostSealed(now, s, d, &m)
}

func (p *Pipeline) postUnsorted(now time.Duration, s *roster.Stream, d *intake.Datagram) {
	if s != nil {
		s.Counter().Offered(len(d.Payload), true)
		p.backlog.Post(now, s, &d.Envelope, d.Payload)
	}
}

// longest returns the stream on which most waits, of s and those of a writer that
// may reach the same readers as a datagram. Both may be nil, as is the result if nothing waits.
func (p *Pipeline) longest(s *roster.Stream, w *roster.Writer, d *intake.Datagram) *roster.Stream {
	if w == nil || w.GUID().Entity.Builtin() {
		return s
	}
	most, to := 0, d.Route.Dst.Addr()
	if s != nil {
		most = p.backlog.Queued(s)
	}
	for _, other := range w.Streams() {
		if n := p.backlog.Queued(other); n > most && (other.Path().Addr() == to || other.Multicast() || to.IsMulticast()) {
			s, most = other, n
		}
	}
	return s
}
