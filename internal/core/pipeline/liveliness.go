package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// Each write asserts a manual liveliness. While its samples are held or
// skipped, readers get a sign of life in their place.
type liveliness struct {
	wroteAt, shownAt time.Duration
}

// assertAt returns when the readers are due a sign of life.
func (s *stream) assertAt() time.Duration {
	every := s.writer.promise.AssertEvery()
	if every == 0 || s.wroteAt <= s.shownAt {
		return packet.Never
	}
	return s.shownAt + every
}

func (p *Pipeline) assert(now time.Duration, s *stream) {
	if now < s.assertAt() {
		return
	}
	s.shownAt = now
	w := s.writer
	a := announcer{now: now, stream: s, lowestQueued: s.lowestQueued()}
	h := rtps.Heartbeat{Writer: w.guid.Entity, First: max(w.first, 1), Last: max(s.highest, w.first-1), Final: true, Liveliness: true}
	s.clamp(now, &h, a.lowestQueued)
	h.Count = s.usedCount
	spent := false
	for _, m := range s.audience {
		switch h.Reader = m.guid.Entity; m.dialect().Liveliness {
		case dialect.ByFragment:
			p.showFragment(now, s, m, a.lowestQueued)
			continue
		case dialect.ByNewHeartbeat:
			if !spent && s.spareCount() {
				h.Count, spent = s.takeCount(), true
			}
		}
		p.say(&a, m.guid.Prefix, &h, nil)
	}
	p.dispatch(now, &p.announced)
}

// showFragment sends a reader a fragment that completes no sample.
func (p *Pipeline) showFragment(now time.Duration, s *stream, m *member, lowestQueued int64) {
	w, c := s.writer, &p.announced
	p.start(now, c, s.dest, &s.lane, s.limit)
	defer p.dispatch(now, c)
	// Of a sample that it is done with, any bytes will do.
	var done int64
	if r := w.findReader(m.guid); r != nil {
		done = r.acked - 1
	}
	for i := 0; i < m.skipped.Len() && m.skipped.At(i).From < lowestQueued && !m.reliable; i++ {
		done = min(m.skipped.At(i).To, lowestQueued) - 1
	}
	if done <= 0 && m.skipped.Len() > 0 && m.skipped.At(0).From < lowestQueued {
		done = m.skipped.At(0).From
	}
	if done > 0 {
		d := rtps.Data{Reader: m.guid.Entity, Writer: w.guid.Entity, Seq: done, Payload: p.scratch[:4], FragmentSize: 4, FirstFragment: 2, Fragments: 1, SampleSize: 12}
		clear(d.Payload)
		c.Data(m.guid.Prefix, &d)
		return
	}
	// Otherwise it gets the start of the sample that it will be sent next.
	sm := w.find(lowestQueued)
	if sm == nil || !sm.droppable || !sm.complete() || p.plan(now, sm, true) != planReady {
		return
	}
	if sm.cut.FragmentSize == 0 && !w.rule.NoCut && !w.multipath && p.mayRecord(w) {
		sm.cut.FragmentSize = uint16(min(sm.cut.SampleSize/2, int64(s.limit)/2) &^ 3)
	}
	if sm.cut.All().To > 2 && p.fix(sm) {
		sm.head.Reader = m.guid.Entity
		c.Pieces(rtps.Prefix{}, sm.time, &sm.head, &sm.body, sm.cut, fragment.Range{From: 1, To: 2})
	}
}
