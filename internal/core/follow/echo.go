package follow

import (
	"encoding/binary"
	"time"
)

// An echo message is an 8-byte ICMP header and these fields, which the peer
// sends back unchanged. It is coded here because x/net/icmp allocates for each
// message, and the data path may send a probe for every second packet.
const (
	idOffset     = 4
	secretOffset = 8  // tells our answers from those that someone made up
	stampOffset  = 16 // the estimator's name for the probe
	leftOffset   = 24 // when it really left
	echoLength   = 32
)

// ICMP and ICMPv6 message types.
const (
	echoRequest4, echoReply4 = 8, 0
	echoRequest6, echoReply6 = 128, 129
)

type echo struct {
	id, seq     uint16
	secret      uint64
	stamp, left time.Duration
}

// putRequest writes an echo request. The kernel fills in ICMPv6 checksums.
func (e echo) putRequest(b *[echoLength]byte, v6 bool) {
	*b = [echoLength]byte{echoRequest4}
	binary.BigEndian.PutUint16(b[idOffset:], e.id)
	binary.BigEndian.PutUint16(b[idOffset+2:], e.seq)
	binary.BigEndian.PutUint64(b[secretOffset:], e.secret)
	binary.BigEndian.PutUint64(b[stampOffset:], uint64(e.stamp))
	binary.BigEndian.PutUint64(b[leftOffset:], uint64(e.left))
	if v6 {
		b[0] = echoRequest6
		return
	}
	var sum uint32
	for i := 0; i < len(b); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(b[i:]))
	}
	sum = sum&0xffff + sum>>16
	binary.BigEndian.PutUint16(b[2:], ^uint16(sum+sum>>16))
}

// parseReply reads what a raw socket received: over IPv4, that starts with the
// IP header.
func parseReply(b []byte, v6 bool) (echo, bool) {
	kind := byte(echoReply6)
	if !v6 {
		if len(b) == 0 {
			return echo{}, false
		}
		b, kind = b[min(4*int(b[0]&0xf), len(b)):], echoReply4
	}
	if len(b) != echoLength || b[0] != kind {
		return echo{}, false
	}
	return echo{
		id:     binary.BigEndian.Uint16(b[idOffset:]),
		seq:    binary.BigEndian.Uint16(b[idOffset+2:]),
		secret: binary.BigEndian.Uint64(b[secretOffset:]),
		stamp:  time.Duration(binary.BigEndian.Uint64(b[stampOffset:])),
		left:   time.Duration(binary.BigEndian.Uint64(b[leftOffset:])),
	}, true
}
