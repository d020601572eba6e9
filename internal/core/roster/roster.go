// Package roster knows who talks to whom on a port: the local writers, their
// remote readers, the streams between them, and each stream's contract. It joins
// what the traffic shows with what discovery and the config say.
//
// A stream is one writer's traffic to one address and port. The other parts of
// the core keep their state for writers, readers and streams by their handles.
package roster

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// The stated limits of one port. What lies past one is refused and counted.
const (
	maxWriters          = 8192
	maxStreams          = 32768
	maxReaders          = 32768
	maxStreamsPerWriter = 1024
	maxReadersPerWriter = 1024
)

// Data can precede its writer's announcement. It waits for a name for NameWait,
// which covers two of the attempts that discovery makes to fetch it.
const (
	NameWait = 5 * time.Second
	nameLook = 10 * time.Millisecond // a name may come by another goroutine
)

// Directory is what the core needs of discovery.Table.
type Directory interface {
	Observe(now time.Duration, src, dst netip.AddrPort, payload []byte, inbound bool)
	ObserveNodes(now time.Duration, writer rtps.GUID, d rtps.Data)
	Listen(now time.Duration)
	Sending(now time.Duration, src, dst netip.AddrPort)
	Alive(now time.Duration, participant rtps.Prefix)
	Wanted(now time.Duration, guid rtps.GUID, src, dst netip.AddrPort, inbound bool)
	Version() uint64
	Writer(rtps.GUID) (discovery.Endpoint, bool)
	Reader(rtps.GUID) (discovery.Endpoint, bool)
	Readers(writer rtps.GUID) []discovery.Endpoint
	Gone(rtps.GUID) bool
	Unread(now time.Duration, writer rtps.GUID) bool
}

// Rules are what the config says of a port's topics.
type Rules struct {
	Config     *config.Config
	Controller string // a relay's, for the topics that name none
	// DropUnread says that multicast need not leave if discovery knows of no reader.
	DropUnread bool
	// NameMatters reports whether a writer's name could mean that its traffic must not leave.
	NameMatters func() bool
}

// A Roster holds the writers, readers and streams of one port.
type Roster struct {
	directory Directory
	paths     *path.Table
	meters    *meter.Set
	rules     Rules
	version   uint64 // of the directory, at the last Follow

	writers  map[rtps.GUID]*Writer
	streams  map[streamKey]*Stream
	controls map[*path.Path]*Stream
	readers  int
	// Traffic that has no writer of its own is given one of these.
	control, opaque *Writer
	unnamed         []*Writer // those that wait for a name
	changed         []*Writer

	writerHandles list.Handles[Writer]
	readerHandles list.Handles[Reader]
	streamHandles list.Handles[Stream]
}

// New returns an empty roster. Call Configure before using it.
func New(directory Directory, paths *path.Table, meters *meter.Set) *Roster {
	r := &Roster{
		directory: directory, paths: paths, meters: meters,
		writers: map[rtps.GUID]*Writer{}, streams: map[streamKey]*Stream{}, controls: map[*path.Path]*Stream{},
	}
	r.control = &Writer{Handle: r.writerHandles.New(), role: control, form: verbatim}
	r.opaque = &Writer{Handle: r.writerHandles.New(), role: opaque, form: verbatim}
	return r
}

// Configure derives anew all that follows from the rules and the paths.
func (r *Roster) Configure(now time.Duration, rules Rules) {
	r.rules = rules
	r.opaque.rule = rules.Config.Topic("")
	for _, w := range r.writers {
		w.applyRule(rules.Config)
		r.refresh(now, w)
	}
	for _, s := range r.streams {
		if s.writer.anonymous() {
			r.configure(s)
		}
	}
}

// Writers yields every writer.
func (r *Roster) Writers() iter.Seq[*Writer] { return maps.Values(r.writers) }

// Streams yields every stream.
func (r *Roster) Streams() iter.Seq[*Stream] { return maps.Values(r.streams) }

// Find returns the writer with this GUID, or nil.
func (r *Roster) Find(guid rtps.GUID) *Writer { return r.writers[guid] }

// Writer returns the writer with this GUID, new or up to date with discovery, or
// nil if there are too many.
func (r *Roster) Writer(now time.Duration, guid rtps.GUID) *Writer {
	w := r.writers[guid]
	switch {
	case w == nil && len(r.writers) >= maxWriters:
		r.meters.Dropped(meter.Limit)
		return nil
	case w == nil:
		w = newWriter(r.writerHandles.New(), now, guid)
		w.applyRule(r.rules.Config)
		r.writers[guid] = w
		if r.refresh(now, w); w.naming == unnamed && w.role == application && r.rules.NameMatters() {
			w.naming, r.unnamed = awaitingName, append(r.unnamed, w)
		}
	case w.version != r.directory.Version():
		r.refresh(now, w)
	}
	w.lastHeard = now
	return w
}

// Changed returns a writer whose rule, readers or streams have changed since it
// was last returned, or nil.
func (r *Roster) Changed() *Writer {
	last := len(r.changed) - 1
	if last < 0 {
		return nil
	}
	w := r.changed[last]
	r.changed[last], r.changed, w.changed = nil, r.changed[:last], false
	return w
}

func (r *Roster) noteChange(w *Writer) {
	if !w.changed {
		w.changed, r.changed = true, append(r.changed, w)
	}
}

// Follow takes in what discovery has learnt of writers that wait for a name, or
// have a busy stream, whose reader may have left. It returns when to call it again.
func (r *Roster) Follow(now time.Duration, busy func(*Stream) bool) time.Duration {
	if v := r.directory.Version(); v != r.version {
		r.version = v
		for _, w := range r.writers {
			if w.version != v && (w.naming == awaitingName || slices.ContainsFunc(w.streams, busy)) {
				r.refresh(now, w)
			}
		}
	}
	if len(r.unnamed) == 0 {
		return packet.Never
	}
	r.unnamed = slices.DeleteFunc(r.unnamed, func(w *Writer) bool {
		if w.naming == awaitingName && (now-w.born >= NameWait || !r.rules.NameMatters()) {
			w.naming = unnamed
			r.noteChange(w)
		}
		return w.naming != awaitingName
	})
	return now + nameLook
}

// Overhear passes a writer's data on to discovery, if it is ROS's list of nodes.
func (r *Roster) Overhear(w *Writer, d *rtps.Data) {
	if w.role == application && w.promise.Topic == policy.Discovery {
		r.directory.ObserveNodes(w.lastHeard, w.guid, *d)
	}
}

// Withdraw notes that a writer, or a participant, has said goodbye, and returns
// the application's writers that this ends.
func (r *Roster) Withdraw(gone rtps.GUID) (writers []*Writer) {
	if w := r.writers[gone]; w != nil {
		writers = append(writers, w)
	} else if gone.Entity == rtps.EntityParticipant {
		for _, w := range r.writers {
			if w.guid.Prefix == gone.Prefix && w.role == application {
				writers = append(writers, w)
			}
		}
	}
	for _, w := range writers {
		w.withdrawn = true
		r.noteChange(w)
	}
	return writers
}
