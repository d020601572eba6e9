// Package fragment takes RTPS traffic apart and puts it together again: IP
// fragments into datagrams, datagrams into samples, samples into pieces of a
// chosen size, and pieces into packets. It does no I/O, and nothing in it is
// safe for concurrent use.
package fragment

import (
	"encoding/binary"
	"net/netip"
)

const (
	ipv4Header     = 20
	ipv6Header     = 40
	udpHeader      = 8
	fragmentHeader = 8

	protoUDP      = 17
	protoFragment = 44

	maxUDP = 65535 // with its header

	ipv4DontFragment  = 0x4000
	ipv4MoreFragments = 0x2000
)

// A Route is what the IP and UDP headers of a datagram say.
type Route struct {
	Src, Dst netip.AddrPort
	TTL      uint8  // or hop limit
	TOS      uint8  // or traffic class: DSCP and ECN
	Label    uint32 // IPv6 flow label
}

// Overhead returns the size of the IP and UDP headers.
func (r *Route) Overhead() int { return r.ipHeader() + udpHeader }

func (r *Route) ipHeader() int {
	if r.Dst.Addr().Is4() {
		return ipv4Header
	}
	return ipv6Header
}

// Seal makes a packet of b, whose payload starts at Overhead, by writing the
// headers and checksums in front of it. The id and dontFragment are for IPv4.
func (r *Route) Seal(b []byte, id uint32, dontFragment bool) {
	h := r.ipHeader()
	var flags uint16
	if dontFragment {
		flags = ipv4DontFragment
	}
	r.putIP(b, protoUDP, id, flags)
	r.putUDP(b[h:], b[h+udpHeader:])
}

// AppendFragment adds to b one IP fragment, of at most mtu bytes, of the
// datagram with the given payload. Start with at = 0 and pass on next, which is
// 0 again after the last. An mtu below 68 is taken as 68.
func (r *Route) AppendFragment(b, payload []byte, at, mtu int, id uint32) (packet []byte, next int) {
	start, h := len(b), r.ipHeader()
	if h == ipv6Header {
		h += fragmentHeader
	}
	total := udpHeader + len(payload)
	end := total
	if room := max(mtu, 68) - h; total-at > room {
		end = at + room&^7
		next = end
	}
	var headers [ipv6Header + fragmentHeader + udpHeader]byte
	if at == 0 {
		r.putUDP(headers[h:], payload)
		b = append(append(b, headers[:h+udpHeader]...), payload[:end-udpHeader]...)
	} else {
		b = append(append(b, headers[:h]...), payload[at-udpHeader:end-udpHeader]...)
	}
	more := uint16(min(next, 1))
	if h == ipv4Header {
		r.putIP(b[start:], protoUDP, id, uint16(at/8)|more*ipv4MoreFragments)
		return b, next
	}
	r.putIP(b[start:], protoFragment, 0, 0)
	f := b[start+ipv6Header:]
	f[0] = protoUDP
	binary.BigEndian.PutUint16(f[2:], uint16(at)|more)
	binary.BigEndian.PutUint32(f[4:], id)
	return b, next
}

func (r *Route) putIP(b []byte, proto uint8, id uint32, flagsAndOffset uint16) {
	be := binary.BigEndian
	if !r.Dst.Addr().Is4() {
		be.PutUint32(b, 6<<28|uint32(r.TOS)<<20|r.Label&0xfffff)
		be.PutUint16(b[4:], uint16(len(b)-ipv6Header))
		b[6], b[7] = proto, r.TTL
		*(*[16]byte)(b[8:]), *(*[16]byte)(b[24:]) = r.Src.Addr().As16(), r.Dst.Addr().As16()
		return
	}
	b[0], b[1] = 0x45, r.TOS
	be.PutUint16(b[2:], uint16(len(b)))
	be.PutUint16(b[4:], uint16(id))
	be.PutUint16(b[6:], flagsAndOffset)
	b[8], b[9], b[10], b[11] = r.TTL, proto, 0, 0
	src, dst := r.Src.Addr().As16(), r.Dst.Addr().As16()
	copy(b[12:16], src[12:])
	copy(b[16:20], dst[12:])
	binary.LittleEndian.PutUint16(b[10:], ^fold(sum(b[:ipv4Header], 0)))
}

func (r *Route) putUDP(b, payload []byte) {
	be := binary.BigEndian
	be.PutUint16(b, r.Src.Port())
	be.PutUint16(b[2:], r.Dst.Port())
	be.PutUint16(b[4:], uint16(udpHeader+len(payload)))
	b[6], b[7] = 0, 0
	// The 0xffff that marks a mapped IPv4 address adds nothing to the sum.
	src, dst := r.Src.Addr().As16(), r.Dst.Addr().As16()
	pseudo := [4]byte{0, protoUDP, b[4], b[5]}
	check := ^fold(sum(payload, sum(b[:udpHeader], sum(pseudo[:], sum(dst[:], sum(src[:], 0))))))
	if check == 0 {
		check = 0xffff
	}
	binary.LittleEndian.PutUint16(b[6:], check)
}
