package roster

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/intake"
)

// Fast DDS sends each sample to every address that a reader advertises, such as
// that of a laptop's docker0. Where a default route leads those to a router, ARP
// succeeds, and each of them takes as much of the link as the reader's real one.

// surplus is what is known of whether a stream only repeats another.
type surplus struct {
	needless bool
	seq      int64         // the sample that this was decided at
	at       time.Duration // and when
}

// Needless reports whether a submessage need not leave, because the writer also
// sends it straight to all of the stream's readers, and this copy goes by another
// hop to an address that has never been heard from. A stream is left out from the
// start of a sample, which fresh reports, and is back as soon as its address is heard.
func (r *Roster) Needless(now time.Duration, s *Stream, e *intake.Event) (needless, fresh bool) {
	d := &s.surplus
	if fresh = e.IsData() && e.Data.Seq > d.seq && e.Data.Offset() == 0; fresh {
		*d = surplus{d.seq != 0 && r.repeats(s, d.at), e.Data.Seq, now}
	}
	return d.needless && !s.path.Heard(), fresh
}

// repeats reports whether each of the stream's readers has been served directly since a time.
func (r *Roster) repeats(s *Stream, since time.Duration) bool {
	w := s.writer
	if len(w.streams) == 1 || !r.rules.Config.Discovery.DropUnread || s.Multicast() || !s.Matched() || !w.Filterable() {
		return false
	}
	return !s.path.Heard() && !slices.ContainsFunc(s.readers, func(rd *Reader) bool {
		direct := w.StreamTo(rd)
		return direct == nil || direct.lastUsed < since || !direct.path.TwoWay() || direct.path.Peer() == s.path.Peer()
	})
}
