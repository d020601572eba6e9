package discovery

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// The limits of a Table. Those on participants, endpoints and names hold for
// this host and for all others separately, so that a flood from outside cannot
// leave local writers unnamed. What is past a limit is counted by Refused.
const (
	MaxParticipants = 4096
	MaxEndpoints    = 32768
	MaxNameBytes    = 8 << 20   // topics, types and partitions together
	MaxSampleBytes  = 256 << 10 // one announcement
)

// An Endpoint is a writer or a reader. Its slices are shared: do not change them.
type Endpoint struct {
	GUID        rtps.GUID
	Topic, Type string
	Reliable    bool
	Durable     bool // transient-local or longer
	// As in rtps.Endpoint.
	History               rtps.History
	Lifespan, ManualLease time.Duration

	Local  bool // seen leaving this host, or answering from it
	Domain int  // or rtps.UnknownDomain
	// Its own locators, else its participant's.
	Unicast, Multicast []netip.AddrPort
	// GroupOnly is set if it names only multicast locators. A Fast DDS reader
	// then takes nothing at its participant's unicast ones.
	GroupOnly bool
	Addr      netip.Addr // where its participant's packets come from
}

// A Table holds what discovery has told. It is safe for concurrent use.
type Table struct {
	version, refused atomic.Uint64
	wake             chan struct{} // tells Ask of a new want
	watch            func(e rtps.Endpoint, writer bool)
	wallClock        func() time.Time

	mu           sync.RWMutex
	participants map[rtps.Prefix]*participant
	topics       map[topicKey]map[*entry]struct{}
	local, other quota
	disposed     disposedSet
	partials     partials
	hosts        map[netip.Addr]*host
	wants        map[wantKey]*want
	servers      map[netip.AddrPort]serverPort
	written      map[netip.AddrPort]bool // where user data has gone since the last Expire
	vigil        vigil
	asker        rtps.Prefix // of the latest round
}

type topicKey struct {
	name   string
	writer bool
}

// NewTable returns an empty table.
func NewTable() *Table {
	return &Table{
		wake:         make(chan struct{}, 1),
		participants: map[rtps.Prefix]*participant{},
		topics:       map[topicKey]map[*entry]struct{}{},
		hosts:        map[netip.Addr]*host{},
		wants:        map[wantKey]*want{},
		servers:      map[netip.AddrPort]serverPort{},
		written:      map[netip.AddrPort]bool{},
		wallClock:    time.Now,
	}
}

// NewWatchedTable returns an empty table that tells watch of each endpoint that
// appears or changes. The table is locked meanwhile.
func NewWatchedTable(watch func(e rtps.Endpoint, writer bool)) *Table {
	t := NewTable()
	t.watch = watch
	return t
}

// Version moves when an endpoint appears, changes or goes.
func (t *Table) Version() uint64 { return t.version.Load() }

// Refused counts the announcements that were past a limit.
func (t *Table) Refused() uint64 { return t.refused.Load() }

// Writer returns the writer with this GUID, local or remote.
func (t *Table) Writer(guid rtps.GUID) (Endpoint, bool) { return t.lookup(guid, true) }

// Reader returns the reader with this GUID, local or remote.
func (t *Table) Reader(guid rtps.GUID) (Endpoint, bool) { return t.lookup(guid, false) }

func (t *Table) lookup(guid rtps.GUID, writer bool) (Endpoint, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if e := t.find(guid); e != nil && e.writer == writer {
		return e.export(), true
	}
	return Endpoint{}, false
}

// find returns a living endpoint, or nil.
func (t *Table) find(guid rtps.GUID) *entry {
	if p := t.participants[guid.Prefix]; p != nil && !p.lapsed {
		return p.endpoints[guid.Entity]
	}
	return nil
}

// Readers returns the remote readers that match a writer, in order of GUID.
func (t *Table) Readers(writer rtps.GUID) []Endpoint {
	t.mu.RLock()
	defer t.mu.RUnlock()
	w := t.find(writer)
	if w == nil || !w.writer {
		return nil
	}
	var list []Endpoint
	for r := range t.topics[topicKey{w.Topic, false}] {
		if r.owner.remote() && matches(w, r) {
			list = append(list, r.export())
		}
	}
	return sorted(list)
}

// Writers returns the local writers of a topic, or of all topics for "", in
// order of GUID.
func (t *Table) Writers(ddsTopic string) []Endpoint {
	t.mu.RLock()
	defer t.mu.RUnlock()
	var list []Endpoint
	add := func(writers map[*entry]struct{}) {
		for w := range writers {
			if w.owner.local && !w.owner.lapsed {
				list = append(list, w.export())
			}
		}
	}
	if ddsTopic != "" {
		add(t.topics[topicKey{ddsTopic, true}])
		return sorted(list)
	}
	for key, entries := range t.topics {
		if key.writer {
			add(entries)
		}
	}
	return sorted(list)
}

// Subscribed reports whether a remote reader of the topic has this address.
func (t *Table) Subscribed(ddsTopic string, addr netip.Addr) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for r := range t.topics[topicKey{ddsTopic, false}] {
		if r.owner.remote() && r.receivesAt(addr.Unmap().WithZone("")) {
			return true
		}
	}
	return false
}

// Gone reports whether the entity or its participant was disposed, or its
// lease ran out. Only the most recent departures are remembered.
func (t *Table) Gone(guid rtps.GUID) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if p := t.participants[guid.Prefix]; p != nil && p.lapsed {
		return true
	}
	_, itself := t.disposed.find(guid)
	_, owner := t.disposed.find(participantGUID(guid.Prefix))
	return itself || owner
}

func participantGUID(p rtps.Prefix) rtps.GUID {
	return rtps.GUID{Prefix: p, Entity: rtps.EntityParticipant}
}

func sorted(list []Endpoint) []Endpoint {
	slices.SortFunc(list, func(a, b Endpoint) int {
		return cmp.Or(bytes.Compare(a.GUID.Prefix[:], b.GUID.Prefix[:]), cmp.Compare(a.GUID.Entity, b.GUID.Entity))
	})
	return list
}

// A datagramInfo is the circumstances of one datagram.
type datagramInfo struct {
	now      time.Duration
	src, dst netip.AddrPort
	inbound  bool
}
