package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// A GAP that finds no room is let go: the reader asks again, and gets another.
const maxHeldGaps = 64

// A heldGap is part of one of the writer's own GAPs.
type heldGap struct {
	dest   rtps.Prefix
	reader rtps.EntityID
	fragment.Range
}

// owe notes that the stream's readers are to be told not to wait for samples.
func (s *stream) owe(from, to int64) {
	if !s.bestEffort {
		s.owed.Add(from, to)
	}
}

// holdGap takes a writer's GAP, less the samples that it has given up and we
// have not.
func (p *Pipeline) holdGap(now time.Duration, s *stream, dest rtps.Prefix, g *rtps.Gap) {
	w := s.writer
	hold := func(from, to int64) {
		if from < to && len(s.gaps) < maxHeldGaps {
			s.gaps = append(s.gaps, heldGap{dest, g.Reader, fragment.Range{From: from, To: to}})
		}
	}
	around := func(from, to int64) {
		// Whatever is queued has left by the time that the GAP may follow.
		end := min(to, s.lowestQueued())
		for i := w.search(from); i < w.samples.len() && w.samples.at(i).seq < end; i++ {
			if sm := w.samples.at(i); s.retains(now, sm) {
				hold(from, sm.seq)
				from = sm.seq + 1
			}
		}
		hold(from, to)
	}
	if m := w.member(rtps.GUID{Prefix: dest, Entity: g.Reader}); m != nil || g.Reader == 0 {
		p.noteAbandoned(s, m, g.Start, g.Also.Base)
		for from, to := g.Also.Run(0); from < to; from, to = g.Also.Run(to) {
			p.noteAbandoned(s, m, from, to)
		}
		if s.deferred.len() > 1 {
			p.prune(now, s)
		}
	}
	around(g.Start, g.Also.Base)
	for from, to := g.Also.Run(0); from < to; from, to = g.Also.Run(to) {
		around(from, to)
	}
	s.lastUsed = now
	p.touch(s)
}

// announceGaps sends the GAPs that no queued sample precedes. Ours wait until a
// reader has a use for them: before a heartbeat, behind data, or on a NACK.
func (p *Pipeline) announceGaps(a *announcer, beforeHeartbeat bool) {
	s := a.stream
	kept := s.gaps[:0]
	for _, g := range s.gaps {
		if g.From < a.lowestQueued {
			p.sayGap(a, g.dest, g.reader, g.From, min(g.To, a.lowestQueued))
			g.From = a.lowestQueued
		}
		if g.From < g.To {
			kept = append(kept, g)
		}
	}
	if s.gaps = kept; !s.gapsDue && !beforeHeartbeat {
		return
	}
	for s.owed.Overlaps(0, a.lowestQueued) {
		g := s.nextOwed(a.lowestQueued)
		if len(s.readers) == 0 {
			p.say(a, rtps.Prefix{}, nil, &g)
		}
		// Cyclone DDS heeds only a GAP that names the reader.
		for _, r := range s.readers {
			g.Reader = r.guid.Entity
			p.say(a, r.guid.Prefix, nil, &g)
		}
	}
	s.gapsDue = s.gapsDue && s.owed.Len() > 0
}

// nextOwed takes from what is owed below limit as much as one GAP can say.
func (s *stream) nextOwed(limit int64) rtps.Gap {
	first := s.owed.At(0)
	end := min(first.To, limit)
	g := rtps.Gap{Writer: s.writer.guid.Entity, Start: first.From, Also: rtps.Set{Base: end}}
	limit = min(limit, end+rtps.MaxSetBits)
	for i := 1; i < s.owed.Len() && s.owed.At(i).From < limit; i++ {
		for seq := s.owed.At(i).From; seq < min(s.owed.At(i).To, limit); seq++ {
			g.Also.Add(seq)
		}
	}
	s.owed.Remove(0, limit)
	return g
}

func (p *Pipeline) sayGap(a *announcer, dest rtps.Prefix, reader rtps.EntityID, from, to int64) {
	g := rtps.Gap{Reader: reader, Writer: a.stream.writer.guid.Entity, Start: from, Also: rtps.Set{Base: to}}
	p.say(a, dest, nil, &g)
}
