package roster

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

type streamKey struct {
	writer *Writer
	dst    netip.AddrPort
}

// An audience is what is known of a stream's readers.
type audience uint8

const (
	unheard   audience = iota // none is known
	answering                 // some answer, but discovery matches none
	matched
	departing // those that discovery matched have left
	departed  // and that has been reported
)

// lingering is how long a writer may go on sending to readers that have left. A
// write that they had blocked comes then, with all those behind it.
const lingering = 200 * time.Millisecond

// A Stream is one writer's traffic to one address and port.
type Stream struct {
	list.Handle[Stream]
	streamKey
	path     *path.Path
	counter  meter.Counter
	envelope intake.Envelope
	version  uint32

	limit      int
	controller string
	controlled bool

	peer     rtps.Prefix // the participant that the writer last addressed here
	readers  []*Reader
	audience audience
	deserted time.Duration // when it became departed
	delivery policy.Delivery
	keys     policy.Keys
	copies   []*Stream
	lastUsed time.Duration
	surplus  surplus
}

// Writer returns the stream's writer.
func (s *Stream) Writer() *Writer { return s.writer }

// Path returns the way to its destination.
func (s *Stream) Path() *path.Path { return s.path }

// Counter returns what its traffic is counted on.
func (s *Stream) Counter() *meter.Counter { return &s.counter }

// Envelope returns what its packets look like, which the caller must not change.
func (s *Stream) Envelope() *intake.Envelope { return &s.envelope }

// Version moves when its envelope, its limit, its controller or its rule may have changed.
func (s *Stream) Version() uint32 { return s.version }

// Limit returns the size of its largest RTPS message.
func (s *Stream) Limit() int { return s.limit }

// Controller returns the name of its controller, and whether that limits anything.
func (s *Stream) Controller() (name string, limits bool) { return s.controller, s.controlled }

// Multicast reports whether it goes to a group.
func (s *Stream) Multicast() bool { return s.dst.Addr().IsMulticast() }

// Urgent reports whether it carries discovery, answers, heartbeats or GAPs.
func (s *Stream) Urgent() bool { return s.writer.role == control || s.writer.role == builtin }

// Readers returns the readers that its packets come to.
func (s *Stream) Readers() []*Reader { return s.readers }

// Peer returns the participant that the writer last addressed here, or zero.
func (s *Stream) Peer() rtps.Prefix { return s.peer }

// BestEffort reports whether none of its readers asks for what it misses.
func (s *Stream) BestEffort() bool { return s.delivery == policy.BestEffort }

// Matched reports whether discovery knows one of its readers.
func (s *Stream) Matched() bool { return s.audience == matched }

// JustDeserted reports, once, that its readers have left.
func (s *Stream) JustDeserted(now time.Duration) bool {
	just := s.audience == departing
	if just {
		s.audience, s.deserted = departed, now
	}
	return just
}

// Lingers reports whether its readers left so lately that the writer may not know.
func (s *Stream) Lingers(now time.Duration) bool {
	return s.audience == departed && now-s.deserted < lingering
}

// LastUsed returns when traffic last came for it.
func (s *Stream) LastUsed() time.Duration { return s.lastUsed }

// Copies returns the unicast streams that carry its traffic instead, if it is a
// group that has been split.
func (s *Stream) Copies() []*Stream { return s.copies }

// Contract returns what its readers were promised.
func (s *Stream) Contract() policy.Contract {
	c := s.writer.promise
	c.Keys, c.Delivery = s.keys, s.delivery
	return c
}

// Note takes what one of the writer's submessages shows of the stream.
func (s *Stream) Note(now time.Duration, e *intake.Event) {
	if e.Dest != s.peer && e.Dest != (rtps.Prefix{}) && !s.Multicast() && e.Writer == s.writer.guid {
		s.peer = e.Dest
		s.findReaders()
	}
	if s.lastUsed = now; e.IsData() && e.Data.Offset() == 0 {
		s.writer.TakenApart()
		switch _, shown := e.Data.KeyHash(); {
		case shown:
			s.keys = policy.KeysShown
		case s.writer.guid.Entity.Keyed():
			s.keys = policy.KeysHidden
		default:
			s.keys = policy.Unkeyed
		}
	}
	for _, c := range s.copies {
		c.lastUsed, c.keys = now, s.keys
	}
}

// Stream returns the writer's stream for datagrams in this envelope, or nil past a limit.
func (r *Roster) Stream(now time.Duration, w *Writer, e *intake.Envelope) *Stream {
	s := r.stream(now, w, e.Route.Dst)
	if s != nil && s.envelope != *e {
		r.wrap(now, s, e)
	}
	return s
}

func (r *Roster) wrap(now time.Duration, s *Stream, e *intake.Envelope) {
	w, first := s.writer, !s.envelope.Route.Src.IsValid()
	s.envelope = *e
	if s.version++; w.vendor != e.Header.Vendor {
		w.setVendor(e.Header.Vendor)
	}
	if first {
		s.findReaders()
		r.want(now, s)
	}
}

// Opaque returns the stream for a datagram whose writer does not show, or nil past
// a limit. Ports are kept apart, so that encrypted discovery does not wait behind
// encrypted data, but only so many that a scan cannot fill the table.
func (r *Roster) Opaque(now time.Duration, dst netip.AddrPort) *Stream {
	const ports = 8
	return r.stream(now, r.opaque, netip.AddrPortFrom(dst.Addr(), dst.Port()%ports))
}

// Control returns a path's stream for discovery, answers, heartbeats and GAPs.
func (r *Roster) Control(now time.Duration, p *path.Path) *Stream {
	s := r.controls[p]
	if s == nil {
		s = r.stream(now, r.control, netip.AddrPortFrom(p.Addr(), 0))
		r.controls[p] = s
	}
	s.lastUsed = now
	return s
}

func (r *Roster) stream(now time.Duration, w *Writer, dst netip.AddrPort) *Stream {
	s := r.streams[streamKey{w, dst}]
	if s == nil {
		// Discovery goes on when user traffic has filled the table.
		p := r.paths.To(now, dst.Addr())
		if p == nil || w.role != control && (len(r.streams) >= maxStreams || len(w.streams) >= maxStreamsPerWriter) {
			r.meters.Dropped(meter.Limit)
			return nil
		}
		s = r.open(streamKey{w, dst}, p)
	}
	s.lastUsed = now
	return s
}

func (r *Roster) open(key streamKey, p *path.Path) *Stream {
	s, w := &Stream{Handle: r.streamHandles.New(), streamKey: key, path: p}, key.writer
	s.envelope.Route.Dst = key.dst
	if !w.guid.Entity.Keyed() {
		s.keys = policy.Unkeyed
	}
	r.streams[key] = s
	p.Hold()
	r.count(s)
	if r.configure(s); w.anonymous() {
		return s
	}
	if w.streams = append(w.streams, s); s.Multicast() {
		w.groups = append(w.groups, s)
	}
	w.terms.Limit = min(w.terms.Limit, s.limit)
	r.noteChange(w)
	return s
}

// count gives the stream the counter of its topic.
func (r *Roster) count(s *Stream) {
	if s.counter.Close(); s.Urgent() {
		s.counter = r.meters.OpenDiscovery(s.path.Addr())
	} else {
		s.counter = r.meters.Open(s.writer.Topic(), s.writer.announced.Type, s.path.Addr())
	}
}

func (r *Roster) configure(s *Stream) {
	w := s.writer
	s.limit, s.controller = min(s.path.MTU()-s.envelope.Route.Overhead(), MaxMessage), ""
	if !s.Urgent() && w.promise.Topic != policy.Discovery && w.rule.Rate == 0 {
		s.controller = cmp.Or(w.rule.Controller, r.rules.Controller, s.path.Controller())
	}
	params, ok := r.rules.Config.Controllers[s.controller]
	if s.controlled = ok && params != shaper.Defaults(); s.controlled && params.BytesPerToken != shaper.Unlimited {
		s.limit = int(min(int64(s.limit), params.BytesPerToken))
	}
	s.version++
	s.findReaders()
}

// reaches reports whether the stream may lead to a reader.
func (s *Stream) reaches(rd *Reader) bool {
	locators := rd.announced.Unicast
	return s.Multicast() || s.peer == rd.guid.Prefix || slices.Contains(locators, s.dst) ||
		rd.Addr() == s.dst.Addr() && (len(locators) == 0 && s.peer == rtps.Prefix{} || s.envelope.Route.Dst.Addr().IsMulticast())
}

func (s *Stream) findReaders() {
	w := s.writer
	listens := func(rd *Reader) bool { return slices.Contains(rd.announced.Multicast, s.dst) }
	// If no reader announces the group, the writer knows something that we do not.
	anyone := !s.Multicast() || !slices.ContainsFunc(w.readers, listens)
	reliable, audience := false, unheard
	s.readers = slices.Delete(s.readers, 0, len(s.readers))
	for _, rd := range w.readers {
		if s.reaches(rd) && (anyone || !rd.matched || listens(rd)) {
			s.readers, reliable, audience = append(s.readers, rd), reliable || rd.Reliable(), max(audience, answering)
			if rd.matched {
				audience = matched
			}
		}
	}
	if audience == unheard && s.audience >= matched {
		audience = max(s.audience, departing)
	}
	if s.audience, s.delivery = audience, policy.Reliable; !reliable && (audience != unheard || !w.Reliable() && w.role != builtin) {
		s.delivery = policy.BestEffort
	}
}

// want tells discovery of a writer that it has yet to name, or to find a reader of.
func (r *Roster) want(now time.Duration, s *Stream) {
	w, route := s.writer, &s.envelope.Route
	if (w.naming != named || s.audience != matched) && w.role == application && !w.hidden && w.promise.Topic != policy.Discovery && route.Src.IsValid() {
		r.directory.Wanted(now, w.guid, route.Src, route.Dst, false)
	}
}
