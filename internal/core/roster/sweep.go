package roster

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/list"
)

const (
	// IdleTime is how long a stream or a writer is remembered without traffic. It
	// is well above the slowest heartbeat, so only one with nothing to repair is so idle.
	IdleTime = time.Minute
	// GoneTime is the same for a writer that discovery says has gone, and for
	// unnamed ones while a table is over half full.
	GoneTime = 3 * time.Second
	// OutageTime is how long a reader that was cut off is expected back, with part
	// of a recut sample. It is the longest lease that discovery honours.
	OutageTime = 10 * time.Minute
)

// Holders are the parts that keep state for streams and writers.
type Holders interface {
	// Busy reports whether anything waits to leave on the stream.
	Busy(*Stream) bool
	// Awaited reports whether a reader may lack part of one of the writer's recut samples.
	Awaited(*Writer) bool
	CloseStream(now time.Duration, s *Stream)
	CloseWriter(now time.Duration, w *Writer)
}

// Keep notes that a writer is still needed, though it has gone.
func (w *Writer) Keep(now time.Duration) { w.lastHeard = now }

// Sweep forgets what is idle, and tells discovery what has been active since the
// last sweep, which was at since.
func (r *Roster) Sweep(now, since time.Duration, h Holders) {
	crowded := len(r.writers) > maxWriters/2 || len(r.streams) > maxStreams/2 || r.paths.Crowded()
	expired := func(w *Writer, idle time.Duration) bool {
		return idle > IdleTime || crowded && w.naming != named && idle > GoneTime
	}
	told := map[netip.AddrPort]bool{}
	for _, s := range r.streams {
		if expired(s.writer, now-s.lastUsed) && !h.Busy(s) {
			r.closeStream(now, s, h)
		} else if s.lastUsed >= since {
			if route := &s.envelope.Route; s.writer.role == application && !told[s.dst] && route.Src.IsValid() {
				told[s.dst] = true
				r.directory.Sending(now, route.Src, s.dst)
			}
			r.want(now, s)
		}
	}
	for _, w := range r.writers {
		idle := now - w.lastHeard
		if idle > GoneTime && r.directory.Gone(w.guid) ||
			(idle > OutageTime || expired(w, idle) && !h.Awaited(w)) && !slices.ContainsFunc(w.streams, h.Busy) {
			r.closeWriter(now, w, h)
		} else {
			r.sweepReaders(now, since, w)
		}
	}
}

func (r *Roster) sweepReaders(now, since time.Duration, w *Writer) {
	if w.lastHeard >= since && len(w.streams) > 0 {
		r.directory.Alive(now, w.guid.Prefix)
	}
	dropped := r.dropReaders(w, func(rd *Reader) bool {
		if rd.lastHeard >= since {
			r.locate(now, rd)
			r.directory.Alive(now, rd.guid.Prefix)
		}
		return !rd.matched && now-rd.lastHeard > OutageTime
	})
	if dropped || w.version != r.directory.Version() {
		r.refresh(now, w)
	}
}

func (r *Roster) closeStream(now time.Duration, s *Stream, h Holders) {
	w := s.writer
	h.CloseStream(now, s)
	if delete(r.streams, s.streamKey); w.role == control {
		delete(r.controls, s.path)
	}
	w.streams, w.groups = list.Without(w.streams, s), list.Without(w.groups, s)
	for _, g := range w.groups {
		g.copies = list.Without(g.copies, s)
	}
	w.findLimit()
	s.counter.Close()
	s.path.Release()
	r.streamHandles.Release(s.Handle)
}

func (r *Roster) closeWriter(now time.Duration, w *Writer, h Holders) {
	for len(w.streams) > 0 {
		r.closeStream(now, w.streams[len(w.streams)-1], h)
	}
	h.CloseWriter(now, w)
	r.dropReaders(w, func(*Reader) bool { return true })
	r.changed, r.unnamed = list.Without(r.changed, w), list.Without(r.unnamed, w)
	delete(r.writers, w.guid)
	r.writerHandles.Release(w.Handle)
}
