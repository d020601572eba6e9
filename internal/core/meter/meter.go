// Package meter counts a port's traffic: in all, and by destination, topic and subscriber.
package meter

import (
	"maps"
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
)

// A topic's counts outlive its last stream by keepTopic, so that a node that
// restarts keeps its row, unless there are more than maxTopics.
const (
	keepTopic = time.Minute
	maxTopics = 8192
)

// A Set is all the counts of one port. The zero value is empty.
type Set struct {
	link         meter
	discovery    topic // counted on the link and its destinations only
	destinations map[netip.Addr]*meter
	topics       map[string]*topic
	opaque, read uint64
}

type meter struct {
	status.Traffic
	before [4]uint64 // the counts behind the rates, at the last sweep
	users  int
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
	maps.DeleteFunc(s.topics, func(_ string, t *topic) bool {
		maps.DeleteFunc(t.subscribers, unused)
		if t.sweep(elapsed); t.users > 0 || t.lastUsed == 0 {
			t.lastUsed = now
		}
		return t.users == 0 && (now-t.lastUsed > keepTopic || len(s.topics) > maxTopics)
	})
}

func (m *meter) sweep(elapsed time.Duration) {
	counts := [...]uint64{m.OfferedSamples, m.SentSamples, 8 * m.OfferedBytes, 8 * m.SentBytes}
	for i, rate := range [...]*float64{&m.OfferedHz, &m.SentHz, &m.OfferedBitRate, &m.SentBitRate} {
		*rate = float64(counts[i]-m.before[i]) / elapsed.Seconds()
	}
	m.before = counts
}

// Link returns the counts of the whole port.
func (s *Set) Link() status.Link {
	return status.Link{Traffic: s.link.Traffic, Opaque: s.opaque, ReadPackets: s.read}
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
		rows[name] = &status.Topic{Name: status.TopicName(name), DDSName: name, Type: t.typeName, Traffic: t.Traffic}
	}
	return rows
}
