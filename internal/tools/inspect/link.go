package inspect

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket/layers"
)

// Older files mark raw IP with their system's own number for it.
const linkRawLinux, linkRawOpenBSD = 12, 14

// A vantage is the place where a frame was recorded.
type vantage struct {
	device   int    // of the file
	index    uint32 // of the kernel, in a capture of "any"
	outgoing bool
}

// unwrap returns the IP packet in a frame, which is nil if it holds none, and
// whether the link type is known.
func unwrap(r *record) (ip []byte, at vantage, known bool) {
	const outgoing = 4
	be, b := binary.BigEndian, r.data
	at.device = r.InterfaceIndex
	switch r.link {
	case layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6, linkRawLinux, linkRawOpenBSD:
		ip = b
	case layers.LinkTypeNull, layers.LinkTypeLoop:
		// The family's number and byte order vary by system; IP states its version.
		ip = b[min(4, len(b)):]
	case layers.LinkTypeEthernet:
		if len(b) >= 14 {
			ip = etherPayload(be.Uint16(b[12:]), b[14:])
		}
	case layers.LinkTypeLinuxSLL:
		if len(b) >= 16 {
			ip, at.outgoing = etherPayload(be.Uint16(b[14:]), b[16:]), b[1] == outgoing
		}
	case layers.LinkTypeLinuxSLL2:
		if len(b) >= 20 {
			ip, at.index, at.outgoing = etherPayload(be.Uint16(b), b[20:]), be.Uint32(b[4:]), b[10] == outgoing
		}
	default:
		return nil, at, false
	}
	return ip, at, true
}

// etherPayload skips any VLAN tags, and returns what follows if that is IP.
func etherPayload(etherType uint16, b []byte) []byte {
	for (etherType == 0x8100 || etherType == 0x88a8 || etherType == 0x9100) && len(b) >= 4 {
		etherType, b = binary.BigEndian.Uint16(b[2:]), b[4:]
	}
	if kind := layers.EthernetType(etherType); kind != layers.EthernetTypeIPv4 && kind != layers.EthernetTypeIPv6 {
		return nil
	}
	return b
}

const (
	maxPaths = 1 << 14
	pathLife = time.Second
)

// paths follows the packets between two addresses at one vantage only. In a
// capture of several interfaces a bridged or forwarded packet shows at each,
// and would pass for a retransmission.
type paths map[[2]netip.Addr]watch

type watch struct {
	vantage
	seen time.Duration
}

// repeats reports whether packets like this one are being counted elsewhere.
func (p paths) repeats(now time.Duration, ip []byte, at vantage) bool {
	var ends [2]netip.Addr
	switch {
	case len(ip) >= 20 && ip[0]>>4 == 4:
		ends = [2]netip.Addr{netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))}
	case len(ip) >= 40 && ip[0]>>4 == 6:
		ends = [2]netip.Addr{netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))}
	default:
		return false
	}
	if w, ok := p[ends]; ok && w.vantage != at && now-w.seen < pathLife {
		return true
	}
	if len(p) >= maxPaths {
		clear(p)
	}
	p[ends] = watch{at, now}
	return false
}
