package rtps

import (
	"encoding/binary"
	"encoding/hex"
)

// A Prefix names a participant. The zero value means any participant.
type Prefix [12]byte

// String returns the prefix in hexadecimal.
func (p Prefix) String() string { return hex.EncodeToString(p[:]) }

// Vendor returns the implementation that made the prefix. RTPS 2.3 and later
// put it in the first two bytes; with older stacks the result is arbitrary.
func (p Prefix) Vendor() Vendor { return Vendor(binary.BigEndian.Uint16(p[:])) }

// An EntityID names a writer or reader within a participant. Zero means any.
// It is big-endian on the wire whatever the submessage's byte order.
type EntityID uint32

// The entities of the discovery protocols.
const (
	EntityParticipant   EntityID = 0x000001c1
	ParticipantsWriter  EntityID = 0x000100c2
	ParticipantsReader  EntityID = 0x000100c7
	PublicationsWriter  EntityID = 0x000003c2
	PublicationsReader  EntityID = 0x000003c7
	SubscriptionsWriter EntityID = 0x000004c2
	SubscriptionsReader EntityID = 0x000004c7
)

// Builtin reports whether the entity belongs to the protocol (discovery,
// liveliness, security handshakes) and not to an application.
func (e EntityID) Builtin() bool { return e&0xc0 == 0xc0 }

// Keyed reports whether a writer's topic has instances.
func (e EntityID) Keyed() bool { return e&0x3f == 0x02 }

// A GUID names an entity throughout a domain.
type GUID struct {
	Prefix Prefix
	Entity EntityID
}

// GUIDFrom decodes the wire form of a GUID.
func GUIDFrom(b [16]byte) GUID {
	return GUID{Prefix(b[:12]), EntityID(binary.BigEndian.Uint32(b[12:]))}
}

// Bytes returns the wire form of the GUID.
func (g GUID) Bytes() (b [16]byte) {
	copy(b[:], g.Prefix[:])
	binary.BigEndian.PutUint32(b[12:], uint32(g.Entity))
	return b
}

// String returns the GUID as "prefix.entity", in hexadecimal.
func (g GUID) String() string {
	b := g.Bytes()
	return g.Prefix.String() + "." + hex.EncodeToString(b[12:])
}

// A Vendor names the implementation that sent a message.
type Vendor uint16

// The vendors whose habits matter to a shaper.
const (
	VendorConnext Vendor = 0x0101
	VendorOpenDDS Vendor = 0x0103
	VendorFastDDS Vendor = 0x010f
	VendorCyclone Vendor = 0x0110
)
