package fragment

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

// The ways in which a packet is refused.
var (
	ErrNotUDP    = errors.New("fragment: not a UDP packet")
	ErrMalformed = errors.New("fragment: malformed IP or UDP header")
	ErrOverlap   = errors.New("fragment: IP fragments overlap or disagree on the length")
)

// An ipPacket is a parsed IP header, and what follows it.
type ipPacket struct {
	src, dst netip.Addr
	ttl, tos uint8
	label    uint32
	id       uint32
	offset   int
	more     bool
	length   int    // of the body, as the header has it
	body     []byte // shorter than length if the packet was trimmed
}

func (p *ipPacket) parse(b []byte) error {
	switch {
	case len(b) >= ipv4Header && b[0]>>4 == 4:
		return p.parse4(b)
	case len(b) >= ipv6Header && b[0]>>4 == 6:
		return p.parse6(b)
	}
	return ErrMalformed
}

func (p *ipPacket) parse4(b []byte) error {
	be := binary.BigEndian
	h, total, flags := int(b[0]&0xf)*4, int(be.Uint16(b[2:])), be.Uint16(b[6:])
	if h < ipv4Header || h > min(total, len(b)) {
		return ErrMalformed
	}
	if b[9] != protoUDP {
		return ErrNotUDP
	}
	*p = ipPacket{
		src: netip.AddrFrom4([4]byte(b[12:])), dst: netip.AddrFrom4([4]byte(b[16:])), ttl: b[8], tos: b[1],
		id: uint32(be.Uint16(b[4:])), offset: int(flags&0x1fff) * 8, more: flags&ipv4MoreFragments != 0,
		length: total - h, body: b[h:min(total, len(b))],
	}
	return nil
}

func (p *ipPacket) parse6(b []byte) error {
	be := binary.BigEndian
	first, total := be.Uint32(b), ipv6Header+int(be.Uint16(b[4:]))
	*p = ipPacket{
		src: netip.AddrFrom16([16]byte(b[8:])), dst: netip.AddrFrom16([16]byte(b[24:])),
		ttl: b[7], tos: uint8(first >> 20), label: first & 0xfffff,
	}
	b = b[:min(total, len(b))]
	h := ipv6Header
	for next := b[6]; next != protoUDP; {
		const hopByHop, routing, options = 0, 43, 60
		if next != hopByHop && next != routing && next != options && next != protoFragment {
			return ErrNotUDP
		}
		if len(b) < h+8 {
			return ErrMalformed
		}
		e := b[h:]
		if next != protoFragment {
			next, h = e[0], h+8+8*int(e[1])
			continue
		}
		if e[0] != protoUDP {
			return ErrNotUDP
		}
		p.offset, p.more, p.id = int(be.Uint16(e[2:])&^7), e[3]&1 != 0, be.Uint32(e[4:])
		next, h = protoUDP, h+fragmentHeader
	}
	if h > len(b) {
		return ErrMalformed
	}
	p.length, p.body = total-h, b[h:]
	return nil
}

// route reads the packet that holds the UDP header, and returns the length
// that this header gives.
func (p *ipPacket) route() (Route, int, error) {
	be := binary.BigEndian
	if len(p.body) < udpHeader {
		return Route{}, 0, ErrMalformed
	}
	length := int(be.Uint16(p.body[4:]))
	if length < udpHeader || p.more != (length > p.length) {
		return Route{}, 0, ErrMalformed
	}
	return Route{
		Src: netip.AddrPortFrom(p.src, be.Uint16(p.body)), Dst: netip.AddrPortFrom(p.dst, be.Uint16(p.body[2:])),
		TTL: p.ttl, TOS: p.tos, Label: p.label,
	}, length, nil
}
