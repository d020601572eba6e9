package egress

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/rtps"
)

// Discovery, answers, heartbeats and GAPs leave by their path's control stream,
// which waits for no controller.

// A message gathers submessages for a control stream.
type message struct {
	fragment.Packer
	buf      []byte
	path     *path.Path // nil while none is open
	envelope intake.Envelope
}

// Control queues a datagram of discovery or answers as it is.
func (e *Egress) Control(now time.Duration, p *path.Path, envelope *intake.Envelope, payload []byte) {
	e.parts.Backlog.Post(now, e.parts.Roster.Control(now, p), envelope, payload)
}

func (e *Egress) start(now time.Duration, m *message, p *path.Path, envelope *intake.Envelope, limit int) {
	e.post(now, m)
	m.path, m.envelope = p, *envelope
	m.Start(m.buf[:0], envelope.Header, limit)
}

func (e *Egress) post(now time.Duration, m *message) {
	switch p := m.path; {
	case p == nil || m.Empty():
	case m == &e.relayed:
		m.buf = m.Bytes()
		e.Control(now, p, &m.envelope, m.buf)
	default:
		// This may be in the middle of Transmit, which is to send it next.
		s := e.parts.Roster.Control(now, p)
		m.buf = m.Bytes()
		e.parts.Backlog.PostAside(now, s, &m.envelope, m.buf)
		e.Schedule(now, s)
	}
	m.path = nil
}

// Relay repacks a submessage of discovery, or an answer, in messages of at most
// limit bytes unless it is larger by itself. Call EndRelay after a datagram's last.
func (e *Egress) Relay(now time.Duration, p *path.Path, envelope *intake.Envelope, ev *intake.Event, limit int) {
	m := &e.relayed
	if e.holdsGoodbye(now, envelope, ev) || m.path != nil && m.envelope == *envelope && m.Submessage(&ev.Submessage) {
		return
	}
	if e.start(now, m, p, envelope, limit); !m.Submessage(&ev.Submessage) {
		if alone := e.alone(ev); alone != nil {
			e.Control(now, p, envelope, alone)
		}
	}
}

// EndRelay queues what Relay has gathered.
func (e *Egress) EndRelay(now time.Duration) { e.post(now, &e.relayed) }

// alone returns a message, valid until the next use of e.scratch, that holds just
// this submessage. It is nil, and counted, if UDP could not carry it.
func (e *Egress) alone(ev *intake.Event) []byte {
	var pk fragment.Packer
	if pk.Start(e.scratch[:0], ev.Source, roster.MaxMessage); !pk.Submessage(&ev.Submessage) {
		e.parts.Meters.Dropped(meter.Limit)
		return nil
	}
	return pk.Bytes()
}

// The rest of this file is the egress as reliability.Wire. A stream's submessages go
// into its open packet while they fit, and after that to the control stream.

func (e *Egress) say(now time.Duration, s *roster.Stream, put func(*fragment.Packer) bool) {
	if e.packet.joinable == s {
		if put(&e.packet.Packer) {
			return
		}
		e.packet.joinable = nil
	}
	if m := &e.announced; m.path == nil || !put(&m.Packer) {
		e.start(now, m, s.Path(), s.Envelope(), s.Limit())
		put(&m.Packer)
	}
}

// Heartbeat sends one.
func (e *Egress) Heartbeat(now time.Duration, s *roster.Stream, dest rtps.Prefix, h rtps.Heartbeat) {
	e.say(now, s, func(pk *fragment.Packer) bool { return pk.Heartbeat(dest, &h) })
}

// Gap sends one.
func (e *Egress) Gap(now time.Duration, s *roster.Stream, dest rtps.Prefix, g rtps.Gap) {
	e.say(now, s, func(pk *fragment.Packer) bool { return pk.Gap(dest, &g) })
}

// Fragment sends a reader a fragment that completes no sample.
func (e *Egress) Fragment(now time.Duration, s *roster.Stream, reader rtps.GUID, seq int64, done bool) {
	if done {
		// Of a sample that the reader is done with, any bytes will do.
		var zeros [4]byte
		d := rtps.Data{Reader: reader.Entity, Writer: s.Writer().GUID().Entity, Seq: seq, Payload: zeros[:], FragmentSize: 4, FirstFragment: 2, Fragments: 1, SampleSize: 12}
		e.say(now, s, func(pk *fragment.Packer) bool { return pk.Data(reader.Prefix, &d) })
		return
	}
	sm, terms := e.parts.Backlog.History(s.Writer()).Find(seq), backlog.Terms(s.Writer())
	if sm == nil || !sm.Complete() || sm.Plan(now, terms, true) != store.Send {
		return
	}
	if sm.Halve(terms); sm.Cut().All().To > 2 && sm.Fix() {
		e.say(now, s, func(pk *fragment.Packer) bool {
			return sm.Pack(pk, reader, fragment.Range{From: 1, To: 2}, s.Limit()) > 0
		})
	}
}

// Flush ends the message.
func (e *Egress) Flush(now time.Duration) {
	e.post(now, &e.announced)
	e.packet.joinable = nil
}
