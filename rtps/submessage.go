package rtps

import "encoding/binary"

// A Kind is the type of a submessage.
type Kind uint8

// The submessages of RTPS 2.5 and DDS Security.
const (
	KindHeaderExtension Kind = 0x00
	KindPad             Kind = 0x01
	KindAckNack         Kind = 0x06
	KindHeartbeat       Kind = 0x07
	KindGap             Kind = 0x08
	KindInfoTime        Kind = 0x09
	KindInfoSource      Kind = 0x0c
	KindInfoReplyIP4    Kind = 0x0d
	KindInfoDest        Kind = 0x0e
	KindInfoReply       Kind = 0x0f
	KindNackFrag        Kind = 0x12
	KindHeartbeatFrag   Kind = 0x13
	KindData            Kind = 0x15
	KindDataFrag        Kind = 0x16
	KindSecureBody      Kind = 0x30
	KindSecurePrefix    Kind = 0x31
	KindSecurePostfix   Kind = 0x32
	KindMessagePrefix   Kind = 0x33
	KindMessagePostfix  Kind = 0x34
)

// kindFastDDSStatistics may be left out. From Connext the same number is a CRC.
const kindFastDDSStatistics Kind = 0x80

// movable reports whether a message with this submessage may be taken apart.
func (k Kind) movable(v Vendor) bool {
	switch k {
	case KindPad, KindInfoTime, KindInfoSource, KindInfoDest, KindAckNack, KindNackFrag,
		KindHeartbeat, KindHeartbeatFrag, KindGap, KindData, KindDataFrag:
		return true
	default:
		return k == kindFastDDSStatistics && v == VendorFastDDS
	}
}

const (
	submessageHeader = 4
	flagLittleEndian = 0x01
)

// A Submessage is one element of a message, not yet parsed by kind.
type Submessage struct {
	Kind  Kind
	Flags uint8
	Body  []byte
	Context
}

// Writer returns the writer that a submessage comes from or, for ACKNACK and
// NACK_FRAG, goes to. Other kinds have none.
func (s *Submessage) Writer() (GUID, bool) {
	prefix, at := s.Source.Prefix, 4
	switch s.Kind {
	case KindData, KindDataFrag:
		at = 8
	case KindAckNack, KindNackFrag:
		prefix = s.Dest
	case KindHeartbeat, KindHeartbeatFrag, KindGap:
	default:
		return GUID{}, false
	}
	if len(s.Body) < at+4 {
		return GUID{}, false
	}
	return GUID{prefix, EntityID(binary.BigEndian.Uint32(s.Body[at:]))}, true
}

// Length returns how many bytes Append adds.
func (s *Submessage) Length() int { return submessageHeader + align(len(s.Body)) }

// Append adds the submessage to b, padded and with an explicit length, so that
// another can follow it.
func (s *Submessage) Append(b []byte) []byte {
	b = order(s.Flags).header(b, s.Kind, s.Flags, align(len(s.Body)))
	return pad(append(b, s.Body...), len(s.Body))
}

// submessageEnd returns the end of the submessage whose header is at b[at:].
func submessageEnd(b []byte, at, messageLength int) int {
	n := int(order(b[at+1]).uint16(b[at+2:]))
	if kind := Kind(b[at]); n == 0 && kind != KindPad && kind != KindInfoTime {
		return messageLength
	}
	return at + submessageHeader + n
}
