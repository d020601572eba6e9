package follow

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// A probe is an ICMP timestamp request, or an echo request laid out like one,
// and then padding. It is coded here because x/net/icmp allocates for each
// message, and the data path may send a probe for every second packet.
const (
	idOffset     = 4
	secretOffset = 8  // comes back unchanged, and tells our answers from made-up ones
	thereOffset  = 12 // in a timestamp reply, the peer's milliseconds since midnight
	echoLength   = 20

	ipv4Header, ipv6Header = 20, 40
	largestProbe           = 1500 // with its IP header
)

// ICMP and ICMPv6 message types.
const (
	echoRequest4, echoReply4 = 8, 0
	stampRequest, stampReply = 13, 14
	echoRequest6, echoReply6 = 128, 129
)

type echo struct {
	id, seq uint16
	secret  uint32
	stamped bool // a timestamp message, which only IPv4 has
	there   time.Duration
}

// putRequest fills b with a request. The kernel fills in ICMPv6 checksums.
func (e echo) putRequest(b []byte, v6 bool) {
	clear(b)
	binary.BigEndian.PutUint16(b[idOffset:], e.id)
	binary.BigEndian.PutUint16(b[idOffset+2:], e.seq)
	binary.BigEndian.PutUint32(b[secretOffset:], e.secret)
	switch {
	case v6:
		b[0] = echoRequest6
		return
	case e.stamped:
		b[0] = stampRequest
	default:
		b[0] = echoRequest4
	}
	binary.BigEndian.PutUint16(b[2:], checksum(b[:echoLength]))
}

// putIPv4 writes the IP header of the ICMP packet that fills b.
func putIPv4(b []byte, from, to netip.Addr) {
	const version, ttl, icmp = 0x45, 64, 1
	copy(b, []byte{version, 0, byte(len(b) >> 8), byte(len(b)), 0, 0, 0, 0, ttl, icmp, 0, 0})
	*(*[4]byte)(b[12:]), *(*[4]byte)(b[16:]) = from.As4(), to.As4()
	binary.BigEndian.PutUint16(b[10:], checksum(b[:ipv4Header]))
}

func checksum(b []byte) uint16 {
	var sum uint32
	for i := 0; i < len(b); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(b[i:]))
	}
	sum = sum&0xffff + sum>>16
	return ^uint16(sum + sum>>16)
}

// parseReply reads what a raw socket received: over IPv4, that starts with the
// IP header.
func parseReply(b []byte, v6 bool) (echo, bool) {
	if !v6 && len(b) > 0 {
		b = b[min(4*int(b[0]&0xf), len(b)):]
	}
	if len(b) < echoLength || v6 && b[0] != echoReply6 || !v6 && b[0] != echoReply4 && b[0] != stampReply {
		return echo{}, false
	}
	return echo{
		id:      binary.BigEndian.Uint16(b[idOffset:]),
		seq:     binary.BigEndian.Uint16(b[idOffset+2:]),
		secret:  binary.BigEndian.Uint32(b[secretOffset:]),
		stamped: b[0] == stampReply,
		there:   time.Duration(binary.BigEndian.Uint32(b[thereOffset:])) * time.Millisecond,
	}, true
}
