package reliability

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

// Each write asserts a manual liveliness. While its samples are held or skipped,
// readers get a sign of life in their place.
type liveliness struct {
	wroteAt, shownAt time.Duration
}

// Shown notes that a packet of the writer's data has left on the stream.
func (m *Machine) Shown(now time.Duration, s *roster.Stream) {
	st := m.stream(s)
	st.shownAt, st.sentAt = now, now
}

// SentAt returns when that last happened, or 0.
func (m *Machine) SentAt(s *roster.Stream) time.Duration { return m.stream(s).sentAt }

func (st *stream) assertAt() time.Duration {
	if st.wroteAt <= st.shownAt || st.Writer().Promise().Lease == 0 {
		return packet.Never
	}
	return st.shownAt + st.Writer().Promise().AssertEvery()
}

// Assert sends the stream's readers a sign of life, if one is due.
func (m *Machine) Assert(now time.Duration, s *roster.Stream) {
	st := m.streams.Find(s.Handle)
	if st == nil || now < st.assertAt() {
		return
	}
	st.shownAt = now
	h, lowest := st.own(), m.backlog.Front(s).Lowest
	m.clamp(now, st, &h, lowest)
	h.Final, h.Liveliness, h.Count = true, true, st.usedCount
	spent := false
	for _, rd := range s.Readers() {
		switch h.Reader = rd.GUID().Entity; rd.Dialect().Liveliness {
		case dialect.ByFragment:
			if seq := m.doneWith(rd, lowest); seq > 0 {
				m.wire.Fragment(now, s, rd.GUID(), seq, true)
			} else if lowest != None {
				m.wire.Fragment(now, s, rd.GUID(), lowest, false)
			}
			continue
		case dialect.ByNewHeartbeat:
			if !spent && st.spareCount() {
				h.Count, spent = st.takeCount(), true
			}
		}
		m.wire.Heartbeat(now, s, rd.GUID().Prefix, h)
	}
	m.wire.Flush(now)
}

// doneWith returns a sample below limit that a reader has acknowledged or will never get, or 0.
func (m *Machine) doneWith(rd *roster.Reader, limit int64) int64 {
	r := m.readers.Of(rd.Handle)
	if r.acked > 1 {
		return r.acked - 1
	}
	for i := r.skipped.Len() - 1; i >= 0; i-- {
		if run := r.skipped.At(i); run.From < limit {
			return min(run.To, limit) - 1
		}
	}
	return 0
}
