package relay

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

const (
	ipv4Header = 20
	ipv6Header = 40
	udpHeader  = 8
	headroom   = ipv6Header + udpHeader
	hopLimit   = 64
)

// wrap writes headers into the headroom that opens b, and returns the packet.
// They announce a payload of the given length, which may be more than b holds.
// It fails if that is too long for the destination's family.
func wrap(b []byte, length int, src, dst netip.AddrPort) ([]byte, bool) {
	be := binary.BigEndian
	clear(b[:headroom])
	length += udpHeader
	udp := b[ipv6Header:]
	be.PutUint16(udp, src.Port())
	be.PutUint16(udp[2:], dst.Port())
	be.PutUint16(udp[4:], uint16(length))
	// A source of the other family is left unspecified.
	if dst.Addr().Is6() {
		b[0], b[6], b[7] = 6<<4, unix.IPPROTO_UDP, hopLimit
		be.PutUint16(b[4:], uint16(length))
		if src.Addr().Is6() {
			*(*[16]byte)(b[8:]) = src.Addr().As16()
		}
		*(*[16]byte)(b[24:]) = dst.Addr().As16()
		return b, length <= maxIP
	}
	b = b[ipv6Header-ipv4Header:]
	b[0], b[8], b[9] = 4<<4|ipv4Header/4, hopLimit, unix.IPPROTO_UDP
	be.PutUint16(b[2:], uint16(ipv4Header+length))
	if src.Addr().Is4() {
		*(*[4]byte)(b[12:]) = src.Addr().As4()
	}
	*(*[4]byte)(b[16:]) = dst.Addr().As4()
	return b, ipv4Header+length <= maxIP
}

// unwrap returns the destination and the UDP payload of a whole IP packet.
func unwrap(ip []byte) (dst netip.AddrPort, payload []byte, ok bool) {
	if len(ip) < ipv4Header {
		return dst, nil, false
	}
	var addr netip.Addr
	var udp int
	switch ip[0] >> 4 {
	case 4:
		addr, udp = netip.AddrFrom4([4]byte(ip[16:])), int(ip[0]&0xf)*4
		ok = udp >= ipv4Header && ip[9] == unix.IPPROTO_UDP && binary.BigEndian.Uint16(ip[6:])&0x3fff == 0
	case 6:
		if ok = len(ip) >= ipv6Header && ip[6] == unix.IPPROTO_UDP; ok {
			addr, udp = netip.AddrFrom16([16]byte(ip[24:])), ipv6Header
		}
	}
	if !ok || len(ip) < udp+udpHeader {
		return dst, nil, false
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(ip[udp+2:])), ip[udp+udpHeader:], true
}
