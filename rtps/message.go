// Package rtps reads and writes the DDS wire protocol, RTPS 2.x, in both byte
// orders. Parsed values borrow the caller's bytes, and parsing does not allocate.
package rtps

import (
	"encoding/binary"
	"errors"
)

// The ways in which parsing fails.
var (
	ErrNotRTPS   = errors.New("rtps: not an RTPS 2.x message")
	ErrTruncated = errors.New("rtps: submessage is shorter than its contents")
	ErrInvalid   = errors.New("rtps: submessage holds an impossible value")
)

// HeaderLength is the size of the header that opens every message.
const HeaderLength = 20

// A Header says who sent a message.
type Header struct {
	Version uint16 // major number in the high byte
	Vendor  Vendor
	Prefix  Prefix
}

// Append adds the header to b.
func (h Header) Append(b []byte) []byte {
	b = append(b, "RTPS"...)
	b = binary.BigEndian.AppendUint16(b, h.Version)
	b = binary.BigEndian.AppendUint16(b, uint16(h.Vendor))
	return append(b, h.Prefix[:]...)
}

// decodeHeader reads the 16 bytes that a message header and INFO_SRC share.
func decodeHeader(b []byte) Header {
	return Header{binary.BigEndian.Uint16(b), Vendor(binary.BigEndian.Uint16(b[2:])), Prefix(b[4:16])}
}

// A Message is one datagram, and a position among its submessages.
type Message struct {
	Header
	b      []byte
	at     int
	state  Context
	opaque bool
}

// Parse checks a message's header, the lengths of its submessages and the
// INFO submessages, which decide how the others are read.
func Parse(b []byte) (Message, error) {
	if len(b) < HeaderLength || string(b[:4]) != "RTPS" || b[4] != 2 {
		return Message{}, ErrNotRTPS
	}
	m := Message{Header: decodeHeader(b[4:]), b: b, at: HeaderLength}
	m.state.Source = m.Header
	for at := HeaderLength; at < len(b); {
		if len(b)-at < submessageHeader {
			return Message{}, ErrTruncated
		}
		kind, end := Kind(b[at]), submessageEnd(b, at, len(b))
		if end > len(b) || end-at-submessageHeader < infoLength(kind, b[at+1]) {
			return Message{}, ErrTruncated
		}
		m.opaque = m.opaque || !kind.movable(m.Vendor)
		at = end
	}
	return m, nil
}

// Opaque reports whether the message must travel as it is: a checksum or a
// signature covers it, or it holds a submessage whose effect on the others is
// unknown or cannot be repeated.
func (m *Message) Opaque() bool { return m.opaque }

// Offset returns where the submessage that Next last returned ends.
func (m *Message) Offset() int { return m.at }

// Next returns the next submessage, INFO submessages included.
func (m *Message) Next() (s Submessage, ok bool) {
	if m.at >= len(m.b) {
		return s, false
	}
	end := submessageEnd(m.b, m.at, len(m.b))
	kind, flags, body := Kind(m.b[m.at]), m.b[m.at+1], m.b[m.at+submessageHeader:end]
	m.at = end
	m.state.apply(kind, flags, body)
	s.Kind, s.Flags, s.Body, s.Context = kind, flags, body, m.state
	return s, true
}

// CutSubmessageEnd takes the start of a message of the given length, and
// returns the end of the submessage that the start stops in.
func CutSubmessageEnd(start []byte, length int) (end int, ok bool) {
	for at := HeaderLength; at+submessageHeader <= len(start); at = end {
		if end = submessageEnd(start, at, length); end > len(start) {
			return end, end <= length
		}
	}
	return 0, false
}
