package roster

import (
	"net/netip"
	"slices"
	"time"
)

// Split replaces a multicast stream by unicast copies to each of its readers, or
// ends that. If discovery knows none of them, the group stays one subscriber.
func (r *Roster) Split(now time.Duration, g *Stream, split bool) {
	if g.copies = g.copies[:0]; !split {
		return
	}
	for _, rd := range g.readers {
		dst, ok := r.unicastOf(rd, g.dst.Addr().Is4())
		if !ok {
			continue
		}
		// A reader that listens only to the group gets the group's packets, in
		// frames that are addressed to its host.
		e := g.envelope
		if rd.announced.GroupOnly {
			dst = netip.AddrPortFrom(dst.Addr(), g.dst.Port())
		} else {
			const usualTTL = 64
			e.Route.Dst, e.Route.TTL = dst, max(e.Route.TTL, usualTTL)
		}
		s := r.stream(now, g.writer, dst)
		if s == nil || slices.Contains(g.copies, s) {
			continue
		}
		if !s.envelope.Route.Src.IsValid() {
			r.wrap(now, s, &e)
		}
		g.copies = append(g.copies, s)
	}
}

// Unread reports whether a stream goes to a group in which, for sure, no other
// host reads it. Nodes on this one have their copy before it comes to the link.
func (r *Roster) Unread(now time.Duration, s *Stream) bool {
	w := s.writer
	return s.Multicast() && len(w.readers) == 0 && r.rules.DropUnread && w.Filterable() && r.directory.Unread(now, w.guid)
}

// unicastOf returns a locator of the reader that this link is known to reach.
func (r *Roster) unicastOf(rd *Reader, v4 bool) (dst netip.AddrPort, ok bool) {
	for _, l := range rd.announced.Unicast {
		if l.Addr().Is4() == v4 && r.paths.OnLink(l.Addr()) && (!ok || l.Addr() == rd.announced.Addr) {
			dst, ok = l, true
		}
	}
	return dst, ok
}

// Locators returns all the places on this link at which the stream's reader
// listens, if it has several, and the address that stands for them.
func (r *Roster) Locators(s *Stream) (usual netip.Addr, all []netip.AddrPort) {
	for _, rd := range s.readers {
		if e := &rd.announced; len(e.Unicast) > 1 && slices.Contains(e.Unicast, s.dst) {
			all = slices.DeleteFunc(slices.Clone(e.Unicast), func(l netip.AddrPort) bool { return !r.paths.OnLink(l.Addr()) })
			return all[max(slices.IndexFunc(all, func(l netip.AddrPort) bool { return l.Addr() == e.Addr }), 0)].Addr(), all
		}
	}
	return s.dst.Addr(), nil
}

// StreamTo returns the unicast stream that reaches a reader, or nil. Of several,
// it prefers the address that the reader sends from.
func (w *Writer) StreamTo(rd *Reader) (best *Stream) {
	for _, s := range w.streams {
		if !s.Multicast() && slices.Contains(s.readers, rd) && (best == nil || s.dst.Addr() == rd.Addr()) {
			best = s
		}
	}
	return best
}
