// Package meter counts a port's traffic: in all, and by destination, topic and subscriber.
package meter

import (
	"maps"
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
)

const (
	// A topic is idle after so long without a sample.
	idleAfter = 30 * time.Second
	// A topic's row outlives its last stream by keepTopic, so that a node that
	// restarts keeps it, unless there are more than maxTopics.
	keepTopic = time.Minute
	maxTopics = 8192
	// Its counts are then put by, to go on from if it wakes, for so many topics with
	// names of ordinary length.
	maxDormant     = 1024
	maxDormantName = 256
)

// A Set is all the counts of one port. The zero value is empty.
type Set struct {
	link         meter
	discovery    topic // counted on the link and its destinations only
	destinations map[netip.Addr]*meter
	topics       map[string]*topic
	dormant      map[string]*meter
	opaque, read uint64
	port         portFaults
}

type topic struct {
	meter
	typeName    string
	subscribers map[netip.Addr]*meter
	lastUsed    time.Duration
}

func use(meters *map[netip.Addr]*meter, addr netip.Addr) *meter {
	if *meters == nil {
		*meters = map[netip.Addr]*meter{}
	}
	if (*meters)[addr] == nil {
		(*meters)[addr] = &meter{}
	}
	return (*meters)[addr]
}

// Open returns the counter for a topic's traffic to an address. The empty name
// is that of unnamed writers.
func (s *Set) Open(name, typeName string, addr netip.Addr) Counter {
	if s.topics == nil {
		s.topics = map[string]*topic{}
	}
	if s.topics[name] == nil {
		s.topics[name] = &topic{}
		if m := s.dormant[name]; m != nil {
			s.topics[name].meter = *m
			delete(s.dormant, name)
		}
	}
	s.topics[name].typeName = typeName
	return s.open(s.topics[name], addr)
}

// OpenDiscovery returns the counter for traffic that belongs to no topic.
func (s *Set) OpenDiscovery(addr netip.Addr) Counter { return s.open(&s.discovery, addr) }

func (s *Set) open(t *topic, addr netip.Addr) Counter {
	c := Counter{[...]*meter{&t.meter, use(&t.subscribers, addr), use(&s.destinations, addr), &s.link}}
	for _, m := range c.meters {
		m.users++
	}
	return c
}

// Dropped counts a drop that no stream is known for.
func (s *Set) Dropped(why Reason) { *why(&s.link.Drops)++ }

// Opaque counts a datagram that is not taken apart.
func (s *Set) Opaque() { s.opaque++ }

// Read counts a packet that was read from the port.
func (s *Set) Read() { s.read++ }

// Sweep turns counts into rates, and forgets those that no stream uses.
func (s *Set) Sweep(now, elapsed time.Duration) {
	unused := func(_ netip.Addr, m *meter) bool {
		m.sweep(elapsed)
		return m.users == 0
	}
	s.link.sweep(elapsed)
	maps.DeleteFunc(s.destinations, unused)
	maps.DeleteFunc(s.discovery.subscribers, unused)
	for name, t := range s.topics {
		maps.DeleteFunc(t.subscribers, unused)
		if t.sweep(elapsed); t.users > 0 || t.lastUsed == 0 {
			t.lastUsed = now
		}
		if t.users == 0 && (now-t.lastUsed > keepTopic || len(s.topics) > maxTopics) {
			delete(s.topics, name)
			s.putBy(name, t.meter)
		}
	}
}

func (s *Set) putBy(name string, m meter) {
	if m.OfferedBytes+m.SentBytes == 0 || len(name) > maxDormantName {
		return
	}
	if s.dormant == nil {
		s.dormant = map[string]*meter{}
	}
	for other := range s.dormant {
		if len(s.dormant) < maxDormant {
			break
		}
		delete(s.dormant, other)
	}
	m.sweep(idleAfter)
	s.dormant[name] = &m
}

// Link returns the counts of the whole port, with the drops that the port itself has counted.
func (s *Set) Link(now time.Duration, port status.Drops) status.Link {
	l := status.Link{Traffic: s.link.Traffic, Opaque: s.opaque, ReadPackets: s.read}
	l.Drops.Add(port)
	l.PerSecond.Faults += s.port.rate(now, faults(&port))
	return l
}

// Destination returns the counts for an address.
func (s *Set) Destination(addr netip.Addr) status.Traffic {
	if m := s.destinations[addr]; m != nil {
		return m.Traffic
	}
	return status.Traffic{}
}

// Topics returns the counts of each topic, by its DDS name.
func (s *Set) Topics() map[string]*status.Topic {
	rows := make(map[string]*status.Topic, len(s.topics))
	for name, t := range s.topics {
		rows[name] = &status.Topic{Name: status.TopicName(name), DDSName: name, Type: t.typeName, Idle: t.idle(), Traffic: t.Traffic}
	}
	return rows
}

// Dormant returns the counts of the topics that no longer have a row, by their DDS names.
func (s *Set) Dormant() map[string]status.Traffic {
	counts := make(map[string]status.Traffic, len(s.dormant))
	for name, m := range s.dormant {
		counts[name] = m.Traffic
	}
	return counts
}
