package rtps

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// UnknownDomain is the domain of a participant that does not state its own.
const UnknownDomain = -1

// defaultLease is the lease of a participant that announces none.
const defaultLease = 100 * time.Second

// A BuiltinSet says which discovery endpoints a participant has.
type BuiltinSet uint32

// The members of a BuiltinSet.
const (
	HasParticipantsWriter BuiltinSet = 1 << iota
	HasParticipantsReader
	HasPublicationsWriter
	HasPublicationsReader
	HasSubscriptionsWriter
	HasSubscriptionsReader
)

// A Participant is what SPDP announces. Its locators are those for UDP, at
// most 16 of each kind.
type Participant struct {
	Header
	Name      string
	Domain    int
	DomainTag string
	Lease     time.Duration // an infinite one is 68 years
	Builtin   BuiltinSet
	Role      Role
	Secured   bool // it has an identity of DDS Security
	// Where its endpoints receive, unless they say otherwise.
	Unicast, Multicast []netip.AddrPort
	// Where it receives discovery.
	MetaUnicast, MetaMulticast []netip.AddrPort
}

// ParseParticipant parses a whole sample of SPDP. The result borrows nothing.
func ParseParticipant(payload []byte) (Participant, error) {
	list, err := discoveryParams(payload)
	if err != nil {
		return Participant{}, err
	}
	p := Participant{Domain: UnknownDomain, Lease: defaultLease}
	c := cdr{o: orderOf(list.BigEndian)}
	for id, value, ok := list.Next(); ok; id, value, ok = list.Next() {
		c.b = value
		p.decode(id, &c)
	}
	switch {
	case c.short:
		return Participant{}, ErrTruncated
	case p.Prefix == Prefix{} || p.Lease < 0:
		return Participant{}, ErrInvalid
	}
	return p, nil
}

func (p *Participant) decode(id uint16, c *cdr) {
	switch id {
	case paramParticipantGUID:
		p.Prefix = GUIDFrom(c.array16()).Prefix
	case paramVersion:
		if v := c.take(2); v != nil {
			p.Version = binary.BigEndian.Uint16(v)
		}
	case paramVendor:
		if v := c.take(2); v != nil {
			p.Vendor = Vendor(binary.BigEndian.Uint16(v))
		}
	case paramEntityName:
		p.Name = c.string()
	case paramDomain:
		p.Domain = max(int(int32(c.uint32())), UnknownDomain)
	case paramDomainTag:
		p.DomainTag = c.string()
	case paramLease:
		p.Lease = c.duration()
	case paramBuiltinEndpoints:
		p.Builtin = BuiltinSet(c.uint32())
	case paramProperties:
		p.Role = c.role()
	case paramIdentityToken:
		p.Secured = true
	case paramDefaultUnicast:
		p.Unicast = c.locator(p.Unicast)
	case paramDefaultMulticast:
		p.Multicast = c.locator(p.Multicast)
	case paramMetaUnicast:
		p.MetaUnicast = c.locator(p.MetaUnicast)
	case paramMetaMulticast:
		p.MetaMulticast = c.locator(p.MetaMulticast)
	}
}

// AppendPayload adds the participant's sample of SPDP to b. Receivers take one
// with UnknownDomain for a member of their own domain.
func (p *Participant) AppendPayload(b []byte) []byte {
	l := newList(b)
	l.bytes(paramVersion, binary.BigEndian.AppendUint16(nil, p.Version))
	l.bytes(paramVendor, binary.BigEndian.AppendUint16(nil, uint16(p.Vendor)))
	l.guid(paramParticipantGUID, GUID{p.Prefix, EntityParticipant})
	l.string(paramEntityName, p.Name)
	if p.Domain != UnknownDomain {
		l.words(paramDomain, uint32(p.Domain))
	}
	l.string(paramDomainTag, p.DomainTag)
	l.words(paramLease, durationWords(p.Lease)...)
	l.words(paramBuiltinEndpoints, uint32(p.Builtin))
	l.role(p.Role)
	if p.Secured {
		l.bytes(paramIdentityToken, append(appendString(nil, ""), make([]byte, 8)...)) // no class and no properties
	}
	l.locators(paramDefaultUnicast, p.Unicast)
	l.locators(paramDefaultMulticast, p.Multicast)
	l.locators(paramMetaUnicast, p.MetaUnicast)
	l.locators(paramMetaMulticast, p.MetaMulticast)
	return l.end()
}
