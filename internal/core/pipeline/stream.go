package pipeline

import (
	"cmp"
	"hash/maphash"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

type streamKey struct {
	writer rtps.GUID
	dst    netip.AddrPort
}

// A lane is all that samples must have in common to share a packet.
type lane struct {
	route  fragment.Route
	hop    packet.Hop // but for its Peer, which the destination keeps
	header rtps.Header
}

// A stream is one writer's traffic to one address and port.
type stream struct {
	key    streamKey
	writer *writer
	dest   *destination
	sub    *subscription // of its address; nil if the writer is a stand-in
	meters meters
	lane
	peer    rtps.Prefix // the participant that the writer last addressed here
	readers []*reader   // that the stream reaches
	silent  bool        // it also reaches a reliable reader that has never answered
	// copies, on a multicast stream whose subscribers want different samples,
	// are the unicast streams that carry its traffic instead.
	copies []*stream
	// verdicts is the subscription whose polls hold here: of a reader with several
	// addresses, one stands for all.
	verdicts *subscription
	audience []*member
	picky    []*member // the best-effort readers that need a GAP for each hole
	stranger member    // stands for its readers while discovery knows none
	deserted bool      // its audience has left
	// So many of the picky have been told of the hole before this sample.
	told       int
	toldBefore int64
	polled     bool // a poll counter is in force
	subscribed bool // discovery knows a reader that it reaches

	flow       *shaper.Flow
	options    shaper.FlowOptions
	controller *shaper.Controller
	limit      int // of an RTPS message
	bestEffort bool

	// What waits to leave, in this order.
	parcels           deque[parcel]
	repairs           deque[delivery] // as they were asked for
	queue             deque[delivery] // by sequence number
	deferred          deque[delivery] // likewise; the filter has not passed these
	releaseAt, sentAt time.Duration
	queuedBytes       int
	highest           int64          // the highest sample that has left
	written           int64          // and that has come
	ended             int64          // the last that left the queue; more fragments of it are stray
	carried           fragment.Range // the latest unbroken run of samples that came for it
	observed          int64          // how far the highest sample has come, when only observing
	shedding
	liveliness

	announcements
	timer
	lastUsed      time.Duration
	dirty, closed bool
}

// A tagTable finds a stream by the tag of its flow.
type tagTable struct {
	streams []*stream
	free    []int
}

func (t *tagTable) add(s *stream) int {
	if last := len(t.free) - 1; last >= 0 {
		tag := t.free[last]
		t.streams[tag], t.free = s, t.free[:last]
		return tag
	}
	t.streams = append(t.streams, s)
	return len(t.streams) - 1
}

func (t *tagTable) remove(tag int) { t.streams[tag], t.free = nil, append(t.free, tag) }

// stream returns the writer's stream to dst, or nil if there are too many.
func (p *Pipeline) stream(now time.Duration, w *writer, dst netip.AddrPort) *stream {
	key := streamKey{w.guid, dst}
	s := p.streams[key]
	if s == nil {
		// Discovery goes on when user traffic has filled the table.
		if w != p.control && (len(p.streams) >= maxStreams || len(w.streams) >= maxStreamsPerWriter) {
			return nil
		}
		d := p.destination(now, dst.Addr())
		if d == nil {
			return nil
		}
		s = p.openStream(now, w, d, key)
	}
	s.lastUsed = now
	return s
}

func (p *Pipeline) openStream(now time.Duration, w *writer, d *destination, key streamKey) *stream {
	s := &stream{key: key, writer: w, dest: d, releaseAt: packet.Never, meters: p.metersOf(w, d)}
	s.route.Dst = key.dst
	s.options.Tag = p.tags.add(s)
	s.flow = p.sched.NewFlow(d.sched, s.options)
	p.streams[key] = s
	d.streams = append(d.streams, s)
	p.configureStream(now, s)
	if w.standIn {
		return s
	}
	s.sub, s.verdicts = w.subscribe(d.addr), w.subscribe(d.addr)
	w.streams = append(w.streams, s)
	w.findLimit()
	if d.addr.IsMulticast() {
		w.groups = append(w.groups, s)
	}
	return s
}

var laneSeed = maphash.MakeSeed()

// follow makes the stream's packets look like the datagram that just came.
func (s *stream) follow(now time.Duration, l *lane) {
	if s.lane != *l {
		s.lane = *l
		s.options.Lane = maphash.Comparable(laneSeed, *l) | 1
		s.applyOptions(now)
	}
}

// applyOptions tells the scheduler of the stream. The later IP fragments of a
// message that has been paid for wait for no token.
func (s *stream) applyOptions(now time.Duration) {
	o := s.options
	if s.parcels.len() > 0 && s.parcels.at(0).offset > 0 {
		o.Controller = nil
	}
	s.flow.Set(now, o)
}

func (p *Pipeline) configureStream(now time.Duration, s *stream) {
	w, was := s.writer, s.options
	s.options.Urgent = w.guid.Entity.Builtin()
	s.options.Priority, s.options.LatencyBudget = w.rule.Priority, w.rule.LatencyBudget
	s.limit = min(s.dest.mtu-s.route.Overhead(), maxMessage)
	s.controller = nil
	c := p.controllers[p.controllerName(s)]
	if c != nil && c.Params() != shaper.Defaults() {
		if size := c.Params().BytesPerToken; size != shaper.Unlimited {
			s.limit = int(min(int64(s.limit), size))
		}
		if !p.draining {
			s.controller = c
		}
	}
	if s.options.Controller = s.controller; s.options != was {
		s.applyOptions(now)
	}
	deserted := s.deserted
	if s.findReaders(); s.deserted && !deserted {
		p.purge(now, s)
	}
}

func (p *Pipeline) controllerName(s *stream) string {
	if s.options.Urgent || s.writer.protected {
		return ""
	}
	return cmp.Or(s.writer.rule.Controller, p.settings.Controller, s.dest.rule.Controller)
}

func (s *stream) multicast() bool { return s.dest.addr.IsMulticast() }

// addQueued accounts for bytes that join, or with a minus leave, the stream.
func (p *Pipeline) addQueued(s *stream, items, bytes int) {
	p.active += items
	s.queuedBytes += bytes
	s.dest.queuedBytes += bytes
}

func (s *stream) empty() bool {
	return s.parcels.len()+s.repairs.len()+s.queue.len()+s.deferred.len() == 0
}

func (p *Pipeline) closeStream(now time.Duration, s *stream) {
	w, d := s.writer, s.dest
	for !s.empty() {
		p.evictFrom(now, s, reasonIncomplete)
	}
	s.closed = true
	s.flow.Close(now)
	p.timers.cancel(s)
	p.tags.remove(s.options.Tag)
	delete(p.streams, s.key)
	if d.streams = without(d.streams, s); d.control == s {
		d.control = nil
	}
	if w.standIn {
		return
	}
	w.streams, w.groups = without(w.streams, s), without(w.groups, s)
	for _, g := range w.groups {
		g.copies = without(g.copies, s)
	}
	for i := range w.samples.len() {
		if dl := w.samples.at(i).on(s); dl != nil {
			p.freeDelivery(dl)
		}
	}
	w.findLimit()
	p.unsubscribe(w, s.sub)
	p.unsubscribe(w, s.verdicts)
}

// without removes v from a slice whose order does not matter.
func without[T comparable](list []T, v T) []T {
	i, last := slices.Index(list, v), len(list)-1
	if i < 0 {
		return list
	}
	list[i] = list[last]
	return slices.Delete(list, last, last+1)
}
