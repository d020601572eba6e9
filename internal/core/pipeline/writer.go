package pipeline

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/rtps"
)

// noSeq is above every sequence number.
const noSeq int64 = math.MaxInt64

// A writer is a DDS writer whose traffic leaves by this port.
type writer struct {
	guid    rtps.GUID
	header  rtps.Header
	standIn bool // for traffic that has no writer; keeps no list of streams
	// verbatim is set if its datagrams cannot be taken apart, and plain if one
	// has been. The first to be known stays: one sample must not leave both ways.
	verbatim, plain bool

	// From discovery and the config.
	version    uint64
	named      bool
	reliable   bool
	protected  bool // no rule and no controller applies
	multipath  bool // a reader also gets its samples by another interface
	ownPorts   bool // no two participants that read it share a port, so a fragment needs no INFO_DST
	matched    []discovery.Endpoint
	members    []*member // one for each of those
	promise    policy.Contract
	history    rtps.History // as announced
	overwrites bool         // it has been seen to give up a sample that a reader lacked
	leaving    bool         // it has been withdrawn
	topic      *topic
	rule       config.Topic
	filtered   bool // the poll table has a say
	split      bool // subscribers may want different samples

	streams []*stream
	groups  []*stream // those of the streams that are multicast
	subs    []*subscription
	readers []*reader
	limit   int // the smallest message size of the streams

	samples      deque[sample] // by sequence number
	recorded     int           // how many of them are in the ledger
	inherited    bool          // some came from an earlier process
	fragmentSize uint16        // the writer's own, once it has shown it
	offered      int64         // the highest sample seen
	sent         int64         // and sent

	// From its heartbeats.
	beating bool
	first   int64
	// Samples up to unshaped were written before diverting last began, or may have been.
	unshaped    int64
	unsureSince time.Duration // how long a sample has waited to hear of its readers; 0 if none
	count       int32         // the highest that the writer has used
	// The highest that has been used in its name: at all, and by multicast.
	usedCount, groupCount int32
	countsLost            bool  // heartbeats went by, so no count is known to be spare
	acked                 int64 // all known readers have the samples below

	parked          deque[parcel]
	born, lastHeard time.Duration
}

// writer returns the writer with this GUID, up to date with discovery, or nil
// if there are too many.
func (p *Pipeline) writer(now time.Duration, guid rtps.GUID) *writer {
	w := p.writers[guid]
	switch {
	case w == nil && (len(p.writers) >= maxWriters || guid == p.opaque.guid || guid == p.control.guid):
		return nil
	case w == nil:
		w = &writer{guid: guid, born: now, protected: guid.Entity.Builtin(), topic: p.control.topic}
		if !w.protected {
			w.topic = p.topic("")
		} else {
			w.promise.Topic = policy.Discovery
		}
		w.rule = p.ruleOf(w)
		p.writers[guid] = w
		p.refresh(now, w)
	case w.version != p.Directory.Version():
		p.refresh(now, w)
	}
	w.lastHeard = now
	return w
}

func (p *Pipeline) ruleOf(w *writer) config.Topic {
	if w.guid.Entity.Builtin() {
		return config.Topic{}
	}
	return p.settings.Config.Topic(w.topic.name)
}

// refresh derives what follows for a writer from discovery, polls and rules.
func (p *Pipeline) refresh(now time.Duration, w *writer) {
	w.version = p.Directory.Version()
	if e, ok := p.Directory.Writer(w.guid); ok {
		if !w.named {
			p.name(w, &e)
		}
		w.promise, w.history, w.leaving = promiseOf(&e), e.History, false
		w.match(p.Directory.Readers(w.guid))
	} else {
		w.match(slices.DeleteFunc(w.matched, func(e discovery.Endpoint) bool { return p.Directory.Gone(e.GUID) }))
	}
	before := len(w.readers)
	w.readers = slices.DeleteFunc(w.readers, func(r *reader) bool { return r.lastHeard < now && p.Directory.Gone(r.guid) })
	p.readers -= before - len(w.readers)
	w.multipath = slices.ContainsFunc(w.matched, p.reachableTwice)
	w.ownPorts = haveOwnPorts(w.matched)
	for _, r := range w.readers {
		p.locate(r)
	}
	for _, s := range w.streams {
		p.configureStream(now, s)
	}
	w.findLimit()
	p.recount(now, w)
	p.refilter(now, w)
}

func (p *Pipeline) name(w *writer, e *discovery.Endpoint) {
	w.named, w.reliable, w.protected = true, e.Reliable, config.Protected(e.Topic)
	w.topic = p.topic(e.Topic)
	w.topic.typeName = e.Type
	w.rule = p.ruleOf(w)
	for _, s := range w.streams {
		s.meters = p.metersOf(w, s.dest)
	}
}

// reachableTwice reports whether a reader has an address on this link and
// another on the subnet of a different interface. Fast DDS sends to both, and
// such a reader would mix our fragments with the writer's own.
func (p *Pipeline) reachableTwice(e discovery.Endpoint) bool {
	here, elsewhere := false, false
	for _, l := range e.Unicast {
		own, near := false, false
		for _, n := range p.link.Neighbours {
			own, near = own || n.Addr() == l.Addr(), near || n.Contains(l.Addr())
		}
		here, elsewhere = here || !near, elsewhere || near && !own && !l.Addr().IsLoopback() && !l.Addr().IsLinkLocalUnicast()
	}
	return here && elsewhere
}

func haveOwnPorts(readers []discovery.Endpoint) bool {
	owners := map[netip.AddrPort]rtps.Prefix{}
	for i := range readers {
		for _, l := range readers[i].Unicast {
			if owner, ok := owners[l]; ok && owner != readers[i].GUID.Prefix {
				return false
			}
			owners[l] = readers[i].GUID.Prefix
		}
	}
	return len(owners) > 0
}

// findLimit keeps one message size for all of a writer's streams, because a
// reader may be served by several: multicast and unicast, or two addresses.
func (w *writer) findLimit() {
	w.limit = maxMessage
	for _, s := range w.streams {
		w.limit = min(w.limit, s.limit)
	}
}

// mayRepair reports whether the writer might send a sample again.
func (w *writer) mayRepair() bool { return w.reliable || w.beating || !w.named }

func (w *writer) hasReliableStream() bool {
	return slices.ContainsFunc(w.streams, func(s *stream) bool { return !s.bestEffort })
}

// search returns the index of the first sample numbered seq or higher.
func (w *writer) search(seq int64) int {
	return w.samples.search(seq, func(sm *sample) int64 { return sm.seq })
}

func (w *writer) find(seq int64) *sample {
	if i := w.search(seq); i < w.samples.len() && w.samples.at(i).seq == seq {
		return w.samples.at(i)
	}
	return nil
}

func (p *Pipeline) closeWriter(now time.Duration, w *writer) {
	for len(w.streams) > 0 {
		p.closeStream(now, w.streams[len(w.streams)-1])
	}
	for w.samples.len() > 0 {
		p.forget(w.samples.at(0))
	}
	for w.parked.len() > 0 {
		p.freeParcel(p.parking.take(w))
	}
	delete(p.writers, w.guid)
}
