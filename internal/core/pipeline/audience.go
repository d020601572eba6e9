package pipeline

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/rtps"
)

// A member is a remote reader that discovery matches with a writer.
type member struct {
	guid     rtps.GUID
	reliable bool
	since    int64           // the writer's highest sample when it matched
	skipped  fragment.Ranges // the samples that it will never get
}

func (m *member) dialect() *dialect.Reader { return &dialect.Of(m.guid.Prefix.Vendor()).Reader }

func (w *writer) dialect() *dialect.Writer { return &dialect.Of(w.header.Vendor).Writer }

func (w *writer) member(guid rtps.GUID) *member {
	if i := slices.IndexFunc(w.members, func(m *member) bool { return m.guid == guid }); i >= 0 {
		return w.members[i]
	}
	return nil
}

// match replaces the writer's matched readers, and keeps what is known of those that stay.
func (w *writer) match(readers []discovery.Endpoint) {
	if !slices.EqualFunc(readers, w.members, func(e discovery.Endpoint, m *member) bool { return e.GUID == m.guid }) {
		members, staying := make([]*member, len(readers)), 0
		for i := range readers {
			if members[i] = w.member(readers[i].GUID); members[i] != nil {
				staying++
			} else {
				members[i] = &member{guid: readers[i].GUID, reliable: readers[i].Reliable, since: w.offered}
			}
		}
		// A KEEP_ALL writer gives up samples too, once it has lost their reader.
		w.overwrites = w.overwrites && staying == len(w.members)
		w.members = members
	}
	w.matched = readers
}

// findAudience works out which matched readers the stream's packets come to.
func (s *stream) findAudience() {
	w, had := s.writer, len(s.audience) > 0
	listens := func(e discovery.Endpoint) bool { return slices.Contains(e.Multicast, s.key.dst) }
	announced := s.multicast() && slices.ContainsFunc(w.matched, listens)
	s.audience, s.picky = s.audience[:0], s.picky[:0]
	for i := range w.matched {
		if e := &w.matched[i]; s.reaches(e.GUID.Prefix, e.Unicast, e.Addr) && (!announced || listens(*e)) {
			s.audience = append(s.audience, w.members[i])
		}
	}
	for _, m := range s.audience {
		// The readers of one participant share their place in the sequence, so
		// beside a reliable one a best-effort reader gets that one's GAPs.
		beside := func(o *member) bool { return o.reliable && o.guid.Prefix == m.guid.Prefix }
		if w.reliable && !m.dialect().ToleratesHoles && !slices.ContainsFunc(s.audience, beside) {
			s.picky = append(s.picky, m)
		}
	}
	s.deserted = len(s.audience) == 0 && (had || s.deserted)
}

// skip notes that the stream's present readers will never get a sample.
func (s *stream) skip(seq int64) {
	if len(s.audience) == 0 {
		remember(&s.stranger.skipped, seq)
	}
	for _, m := range s.audience {
		remember(&m.skipped, seq)
	}
	s.owe(seq, seq+1)
}

// skipped reports whether a sample was skipped for all of the stream's readers.
func (s *stream) skipped(seq int64) bool {
	if len(s.audience) > 0 {
		return !slices.ContainsFunc(s.audience, func(m *member) bool { return !m.skipped.Has(seq) })
	}
	return s.stranger.skipped.Has(seq) ||
		!s.verdicts.admitted.Has(seq) && slices.ContainsFunc(s.writer.groups, func(g *stream) bool { return g.stranger.skipped.Has(seq) })
}

// purge drops all that waits for readers who have left.
func (p *Pipeline) purge(now time.Duration, s *stream) {
	for !s.empty() {
		p.evictFrom(now, s, reasonUnmatched)
	}
}

// followDiscovery looks at once for readers that have left a queue behind.
func (p *Pipeline) followDiscovery(now time.Duration) {
	if v := p.Directory.Version(); v != p.directoryVersion && p.active > 0 {
		p.directoryVersion = v
		for _, w := range p.writers {
			if w.version != v && slices.ContainsFunc(w.streams, func(s *stream) bool { return !s.empty() }) {
				p.refresh(now, w)
			}
		}
	}
}

// closeHole tells best-effort readers that need it of the hole before a sample,
// in the open packet. It reports false if the packet is full first.
func (p *Pipeline) closeHole(s *stream, d *delivery) bool {
	seq := d.sample.seq
	if seq <= s.highest+1 {
		return true
	}
	if s.toldBefore != seq {
		s.toldBefore, s.told = seq, 0
	}
	for ; s.told < len(s.picky); s.told++ {
		to := s.picky[s.told].guid
		g := rtps.Gap{Reader: to.Entity, Writer: s.writer.guid.Entity, Start: s.highest + 1, Also: rtps.Set{Base: seq}}
		if !p.packer.Gap(to.Prefix, &g) {
			return false
		}
		// After INFO_DST a packet cannot address everyone again.
		if len(s.audience) == 1 && !s.multicast() && d.sample.cut.FragmentSize == 0 {
			d.dest = to.Prefix
		}
	}
	return true
}
