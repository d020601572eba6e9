package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// A reader is a remote reliable reader, known from its acknowledgements.
type reader struct {
	guid      rtps.GUID
	src, dst  netip.AddrPort   // of those
	locators  []netip.AddrPort // from discovery, if it knows the reader
	acked     int64            // it has every sample below
	missing   rtps.Set         // the samples of which it last had nothing
	unbegun   int64            // one that it can take in fragments of any size
	lastHeard time.Duration
}

// reader returns the writer's reader with this GUID, or nil if it has too many.
func (p *Pipeline) reader(now time.Duration, w *writer, guid rtps.GUID, src, dst netip.AddrPort) *reader {
	if r := w.findReader(guid); r != nil {
		r.lastHeard = now
		return r
	}
	if len(w.readers) >= maxReadersPerWriter || p.readers >= maxStreams {
		return nil
	}
	r := &reader{guid: guid, src: src, dst: dst, lastHeard: now}
	if p.locate(r); r.locators == nil && !guid.Entity.Builtin() {
		p.Directory.Wanted(now, guid, src, dst, true)
	}
	p.readers++
	w.readers, w.acked = append(w.readers, r), 0
	for _, s := range w.streams {
		if s.reaches(guid.Prefix, r.locators, src.Addr()) {
			s.findReaders()
		}
	}
	return r
}

func (w *writer) findReader(guid rtps.GUID) *reader {
	if i := slices.IndexFunc(w.readers, func(r *reader) bool { return r.guid == guid }); i >= 0 {
		return w.readers[i]
	}
	return nil
}

// unheard reports whether the writer is asking a reliable reader for an answer,
// and none has ever passed here.
func (w *writer) unheard() bool {
	return slices.ContainsFunc(w.streams, func(s *stream) bool { return s.silent && s.hasBeat })
}

// rewind notes that a reader asks for a sample that it once acknowledged: it has
// lost the writer, and matched it anew.
func (p *Pipeline) rewind(now time.Duration, w *writer, r *reader, seq int64) {
	if seq < r.acked {
		r.acked, w.overwrites = seq, false
		p.recount(now, w)
	}
}

func (p *Pipeline) locate(r *reader) {
	if e, ok := p.Directory.Reader(r.guid); ok {
		r.locators = e.Unicast
	}
}

// reaches reports whether the stream leads to the participant with this
// prefix, which listens at locators and sends from addr.
func (s *stream) reaches(prefix rtps.Prefix, locators []netip.AddrPort, addr netip.Addr) bool {
	return s.multicast() || s.peer == prefix || slices.Contains(locators, s.key.dst) ||
		addr == s.dest.addr && (len(locators) == 0 && s.peer == rtps.Prefix{} || s.route.Dst.Addr().IsMulticast())
}

// findReaders works out whom the stream reaches, and whether any is reliable.
func (s *stream) findReaders() {
	w := s.writer
	s.readers = s.readers[:0]
	for _, r := range w.readers {
		if s.reaches(r.guid.Prefix, r.locators, r.src.Addr()) {
			s.readers = append(s.readers, r)
		}
	}
	some, reliable := false, len(s.readers) > 0
	s.silent = false
	for i := range w.matched {
		if e := &w.matched[i]; s.reaches(e.GUID.Prefix, e.Unicast, e.Addr) {
			some, reliable = true, reliable || e.Reliable
			s.silent = s.silent || e.Reliable && (!s.multicast() || slices.Contains(e.Multicast, s.key.dst)) && w.findReader(e.GUID) == nil
		}
	}
	s.subscribed = some
	s.findAudience()
	s.bestEffort = !reliable && (some || s.deserted || !w.reliable && !w.beating && !w.guid.Entity.Builtin())
}

// acked returns the sample below which the stream's readers need nothing.
func (s *stream) acked() int64 { return lowestAck(s.readers) }

func lowestAck(readers []*reader) int64 {
	acked := noSeq
	for _, r := range readers {
		acked = min(acked, r.acked)
	}
	return acked
}

// streamTo returns the unicast stream that reaches r, or nil. Of several, it
// prefers the address that r sends from.
func (w *writer) streamTo(r *reader) (best *stream) {
	for _, s := range w.streams {
		if !s.multicast() && slices.Contains(s.readers, r) && (best == nil || s.dest.addr == r.src.Addr()) {
			best = s
		}
	}
	return best
}

// recount follows a change in what the writer's readers have acknowledged.
func (p *Pipeline) recount(now time.Duration, w *writer) {
	before := w.acked
	if w.acked = lowestAck(w.readers); w.acked == noSeq || w.unheard() {
		w.acked = 0
	}
	p.reshelve(now, w, before, w.acked)
}
