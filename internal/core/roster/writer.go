package roster

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/rtps"
)

// MaxMessage is the most that UDP carries over IPv4.
const MaxMessage = 65507

type role uint8

const (
	application role = iota
	builtin          // a discovery writer, one of whose samples had to be cut
	control          // stands for all other discovery, and for answers, heartbeats and GAPs
	opaque           // stands for datagrams whose writer does not show
)

type naming uint8

const (
	unnamed naming = iota
	awaitingName
	named
)

// A form is whether a writer's datagrams are taken apart. The first to be known
// stays: one sample must not leave both ways.
type form uint8

const (
	undecided form = iota
	plain
	verbatim
)

// A Writer is a DDS writer whose traffic leaves by this port.
type Writer struct {
	list.Handle[Writer]
	guid    rtps.GUID
	role    role
	form    form
	vendor  rtps.Vendor
	dialect *dialect.Writer

	naming    naming
	announced discovery.Endpoint
	version   uint64 // of the directory, when it was read
	rule      config.Topic
	promise   policy.Contract // the part that is the same on all its streams

	streams []*Stream
	groups  []*Stream // those of the streams that are multicast
	readers []*Reader
	terms   Terms

	offered         int64 // the highest sample seen
	born, lastHeard time.Duration
	heartbeats      bool // it has sent one
	hidden          bool // its GUID is an alias
	withdrawn       bool
	changed         bool // it is in Roster.changed
}

// Terms are what a writer's streams and readers allow its samples to be cut to.
type Terms struct {
	// Limit is the smallest message size of its streams. They all use it, because
	// one reader may be served by several: multicast and unicast, or two addresses.
	Limit int
	// OwnPorts says that no two participants that read it share a port, so that a
	// fragment needs no INFO_DST.
	OwnPorts bool
	// Multipath says that a reader also gets its samples by another interface, and
	// would mix our fragments with the writer's own.
	Multipath bool
}

func newWriter(h list.Handle[Writer], now time.Duration, guid rtps.GUID) *Writer {
	w := &Writer{Handle: h, guid: guid, born: now, dialect: &dialect.Of(0).Writer}
	if guid.Entity.Builtin() {
		w.role, w.promise.Topic = builtin, policy.Discovery
	}
	return w
}

// GUID returns the writer's GUID.
func (w *Writer) GUID() rtps.GUID { return w.guid }

// Topic returns its topic's DDS name, which is empty until discovery has told.
func (w *Writer) Topic() string { return w.announced.Topic }

// AwaitsName reports whether its traffic has to wait for discovery.
func (w *Writer) AwaitsName() bool { return w.naming == awaitingName }

// Rule returns the config's rule for its topic, which the caller must not change.
func (w *Writer) Rule() *config.Topic { return &w.rule }

// Promise returns what all its streams' contracts have in common.
func (w *Writer) Promise() *policy.Contract { return &w.promise }

// Dialect returns its vendor's habits.
func (w *Writer) Dialect() *dialect.Writer { return w.dialect }

// Terms returns what its samples may be cut to.
func (w *Writer) Terms() Terms { return w.terms }

// Streams returns its streams. The caller must not change the slice.
func (w *Writer) Streams() []*Stream { return w.streams }

// Groups returns those of its streams that are multicast.
func (w *Writer) Groups() []*Stream { return w.groups }

// Readers returns the remote readers that discovery matches with it, or that answer it.
func (w *Writer) Readers() []*Reader { return w.readers }

// Withdrawn reports whether it has said goodbye.
func (w *Writer) Withdrawn() bool { return w.withdrawn }

// Reliable reports whether it is known to be reliable.
func (w *Writer) Reliable() bool { return w.announced.Reliable || w.heartbeats }

// MayRepair reports whether it might send a sample again.
func (w *Writer) MayRepair() bool { return w.Reliable() || w.naming != named }

// Filterable reports whether rules and polls may choose among its samples.
func (w *Writer) Filterable() bool {
	return w.naming == named && w.promise.Topic != policy.Discovery && w.form != verbatim
}

func (w *Writer) anonymous() bool { return w.role == control || w.role == opaque }

// Verbatim takes the form of one of the writer's datagrams, and reports whether
// that has to leave as it is.
func (w *Writer) Verbatim(f intake.Form) bool {
	if w.form == undecided && f != intake.Plain {
		w.form = verbatim
	}
	return w.form == verbatim || f == intake.Opaque
}

// TakenApart notes that one of its samples has been taken out of its datagram.
func (w *Writer) TakenApart() {
	if w.form == undecided {
		w.form = plain
	}
}

// Offer notes a sample, and reports whether it is the highest so far.
func (w *Writer) Offer(seq int64) bool {
	isNew := seq > w.offered
	w.offered = max(w.offered, seq)
	return isNew
}

// NoteHeartbeat notes that the writer sends heartbeats, and so is reliable.
func (w *Writer) NoteHeartbeat() {
	if !w.heartbeats {
		w.heartbeats = true
		for _, s := range w.streams {
			s.findReaders()
		}
	}
}

// NoteOverwrite notes that the writer has given up a sample which a matched
// reader still lacked. Unless that had expired, its history is KEEP_LAST.
func (w *Writer) NoteOverwrite() {
	if w.promise.History == policy.UnknownHistory && w.promise.Lifespan == 0 {
		w.promise.History = policy.KeepLast
	}
}

// NoteUnmatch notes that the writer has lost a reader. Even KEEP_ALL then gives
// up samples, so only what it announces of its history still holds.
func (w *Writer) NoteUnmatch() {
	w.promise.History = policy.UnknownHistory
	w.readHistory()
}

func (w *Writer) readHistory() {
	switch h := cmp.Or(w.announced.History, w.dialect.History); {
	case w.naming != named:
	case h == rtps.KeepAll:
		w.promise.History = policy.KeepAll
	case h == rtps.KeepLast:
		w.promise.History = policy.KeepLast
	}
}

func (w *Writer) setVendor(v rtps.Vendor) {
	w.vendor, w.dialect = v, &dialect.Of(v).Writer
	w.readHistory()
}

func (w *Writer) applyRule(cfg *config.Config) {
	if w.role == application {
		w.rule = cfg.Topic(w.Topic())
	}
}

// refresh derives what follows for a writer from discovery.
func (r *Roster) refresh(now time.Duration, w *Writer) {
	w.version = r.directory.Version()
	e, known := r.directory.Writer(w.guid)
	if known {
		r.describe(w, &e)
		r.match(w, r.directory.Readers(w.guid))
	}
	r.dropReaders(w, func(rd *Reader) bool { return rd.lastHeard < now && r.directory.Gone(rd.guid) })
	w.terms.OwnPorts = haveOwnPorts(w.readers)
	w.terms.Multipath = slices.ContainsFunc(w.readers, r.reachableTwice)
	for _, s := range w.streams {
		r.configure(s)
	}
	w.findLimit()
	r.noteChange(w)
}

func (r *Roster) describe(w *Writer, e *discovery.Endpoint) {
	renamed := w.naming != named || e.Topic != w.Topic()
	w.naming, w.announced, w.withdrawn = named, *e, false
	p := &w.promise
	p.Topic, p.Durable, p.Lifespan, p.Lease = kindOf(e.Topic), e.Durable, e.Lifespan, e.ManualLease
	if w.readHistory(); renamed {
		w.applyRule(r.rules.Config)
		for _, s := range w.streams {
			r.count(s)
		}
	}
}

func kindOf(topic string) policy.Topic {
	switch {
	case config.Protected(topic):
		return policy.Discovery
	case config.IsService(topic):
		return policy.Service
	case config.IsEventStream(topic):
		return policy.Events
	}
	return policy.State
}

// reachableTwice reports whether a reader has an address on this link and
// another on the subnet of a different interface.
func (r *Roster) reachableTwice(rd *Reader) bool {
	here, elsewhere := false, false
	for _, l := range rd.announced.Unicast {
		own, near := false, false
		for _, n := range r.paths.Link().Neighbours {
			own, near = own || n.Addr() == l.Addr(), near || n.Contains(l.Addr())
		}
		here, elsewhere = here || !near, elsewhere || near && !own && !l.Addr().IsLoopback() && !l.Addr().IsLinkLocalUnicast()
	}
	return here && elsewhere
}

func haveOwnPorts(readers []*Reader) bool {
	owners := map[netip.AddrPort]rtps.Prefix{}
	for _, rd := range readers {
		for _, l := range rd.announced.Unicast {
			if owner, ok := owners[l]; ok && owner != rd.guid.Prefix {
				return false
			}
			owners[l] = rd.guid.Prefix
		}
	}
	return len(owners) > 0
}

func (w *Writer) findLimit() {
	w.terms.Limit = MaxMessage
	for _, s := range w.streams {
		w.terms.Limit = min(w.terms.Limit, s.limit)
	}
}
