package rtps

import (
	"net/netip"
	"time"
)

// The kinds of reliability, as numbered on the wire.
const (
	bestEffort = 1
	reliable   = 2
)

// The kinds of liveliness, as numbered on the wire.
const (
	automatic     = 0
	manualByTopic = 2
)

// A History is the kind of an endpoint's HISTORY QoS.
type History uint8

// The kinds of history. RTPS does not oblige a stack to announce it.
const (
	HistoryUnstated History = iota
	KeepLast
	KeepAll
)

// An Endpoint is a writer or a reader, as SEDP announces it.
type Endpoint struct {
	GUID        GUID
	Topic, Type string
	Reliable    bool
	// Durability is 0 for volatile, 1 for transient-local, 2 for transient
	// and 3 for persistent.
	Durability uint32
	Partitions []string
	// Its own UDP locators. With none, its participant's apply.
	Unicast, Multicast []netip.AddrPort
	History            History
	// Lifespan is how long a sample is valid after it was written; 0 is for ever.
	Lifespan time.Duration
	// ManualLease is the lease of a liveliness that the application asserts, by
	// topic or by participant. It is 0 if that is automatic, or never runs out.
	ManualLease time.Duration
}

// ParseEndpoint parses a whole sample of SEDP, from PublicationsWriter or
// SubscriptionsWriter. The result borrows nothing.
func ParseEndpoint(from EntityID, payload []byte) (Endpoint, error) {
	list, err := discoveryParams(payload)
	if err != nil {
		return Endpoint{}, err
	}
	// Stacks leave defaults out, and only writers are reliable by default.
	e := Endpoint{Reliable: from == PublicationsWriter}
	c := cdr{o: orderOf(list.BigEndian)}
	for id, value, ok := list.Next(); ok; id, value, ok = list.Next() {
		c.b = value
		e.decode(id, &c)
	}
	switch {
	case c.short:
		return Endpoint{}, ErrTruncated
	case e.GUID.Prefix == Prefix{} || e.Topic == "":
		return Endpoint{}, ErrInvalid
	}
	return e, nil
}

func (e *Endpoint) decode(id uint16, c *cdr) {
	switch id {
	case paramEndpointGUID:
		e.GUID = GUIDFrom(c.array16())
	case paramKeyHash:
		if e.GUID == (GUID{}) {
			e.GUID = GUIDFrom(c.array16())
		}
	case paramTopic:
		e.Topic = c.string()
	case paramType:
		e.Type = c.string()
	case paramReliability:
		e.Reliable = c.uint32() >= reliable
	case paramDurability:
		e.Durability = c.uint32()
	case paramHistory:
		e.History = KeepLast + History(min(c.uint32(), 1))
	case paramLifespan:
		e.Lifespan = c.finiteDuration()
	case paramLiveliness:
		if kind, lease := c.uint32(), c.finiteDuration(); kind != automatic {
			e.ManualLease = lease
		}
	case paramPartition:
		e.Partitions = nil
		for n := c.uint32(); n > 0 && !c.short; n-- {
			e.Partitions = append(e.Partitions, c.string())
		}
	case paramUnicast:
		e.Unicast = c.locator(e.Unicast)
	case paramMulticast:
		e.Multicast = c.locator(e.Multicast)
	}
}

// AppendPayload adds the endpoint's sample of SEDP to b.
func (e *Endpoint) AppendPayload(b []byte) []byte {
	l := newList(b)
	l.guid(paramEndpointGUID, e.GUID)
	l.string(paramTopic, e.Topic)
	l.string(paramType, e.Type)
	kind := uint32(bestEffort)
	if e.Reliable {
		kind = reliable
	}
	l.words(paramReliability, kind, 0, 0)
	l.words(paramDurability, e.Durability)
	if e.History != HistoryUnstated {
		l.words(paramHistory, uint32(e.History-KeepLast), 1)
	}
	if e.Lifespan > 0 {
		l.words(paramLifespan, durationWords(e.Lifespan)...)
	}
	if e.ManualLease > 0 {
		l.words(paramLiveliness, append([]uint32{manualByTopic}, durationWords(e.ManualLease)...)...)
	}
	if len(e.Partitions) > 0 {
		value := littleEndian.append32(nil, uint32(len(e.Partitions)))
		for _, name := range e.Partitions {
			value = appendString(value, name)
		}
		l.bytes(paramPartition, value)
	}
	l.locators(paramUnicast, e.Unicast)
	l.locators(paramMulticast, e.Multicast)
	return l.end()
}
