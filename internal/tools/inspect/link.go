package inspect

import (
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// Older files mark raw IP with their system's own number for it.
const linkRawLinux, linkRawOpenBSD = 12, 14

// A capturePoint is the place where a frame was recorded.
type capturePoint struct {
	device   int    // of the file
	index    uint32 // of the kernel, in a capture of "any"
	outgoing bool
}

// unwrap returns the IP packet in a frame, which is nil if it holds none, and
// whether the link type is known.
func unwrap(r *record) (ip []byte, at capturePoint, known bool) {
	at.device = r.InterfaceIndex
	switch r.link {
	case layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6, linkRawLinux, linkRawOpenBSD:
		ip = r.data
	case layers.LinkTypeNull, layers.LinkTypeLoop:
		// The family's number varies by system; IP states its version.
		var h layers.Loopback
		if h.DecodeFromBytes(r.data, gopacket.NilDecodeFeedback) == nil {
			ip = h.Payload
		}
	case layers.LinkTypeEthernet:
		var h layers.Ethernet
		if h.DecodeFromBytes(r.data, gopacket.NilDecodeFeedback) == nil {
			ip = etherPayload(h.EthernetType, h.Payload)
		}
	case layers.LinkTypeLinuxSLL:
		var h layers.LinuxSLL
		if h.DecodeFromBytes(withoutAddress(r.data, sllAddressLength), gopacket.NilDecodeFeedback) == nil {
			ip, at.outgoing = etherPayload(h.EthernetType, h.Payload), h.PacketType == layers.LinuxSLLPacketTypeOutgoing
		}
	case layers.LinkTypeLinuxSLL2:
		var h layers.LinuxSLL2
		if h.DecodeFromBytes(withoutAddress(r.data, sll2AddressLength), gopacket.NilDecodeFeedback) == nil {
			ip, at.outgoing = etherPayload(h.ProtocolType, h.Payload), h.PacketType == layers.LinuxSLL2PacketTypeOutgoing
			at.index = h.InterfaceIndex
		}
	default:
		return nil, at, false
	}
	return ip, at, true
}

// Where a cooked header has the low byte of its link address's length.
const sllAddressLength, sll2AddressLength = 5, 11

// withoutAddress zeroes that length. gopacket refuses one over the 8 bytes that
// the header has room for, which IPv6 tunnels and InfiniBand rightly state.
func withoutAddress(frame []byte, lengthAt int) []byte {
	if lengthAt < len(frame) {
		frame[lengthAt] = 0
	}
	return frame
}

// etherPayload skips any VLAN tags, and returns what follows if that is IP.
func etherPayload(kind layers.EthernetType, b []byte) []byte {
	const legacyQinQ = 0x9100 // from before 802.1ad
	for kind == layers.EthernetTypeDot1Q || kind == layers.EthernetTypeQinQ || kind == legacyQinQ {
		var tag layers.Dot1Q
		if tag.DecodeFromBytes(b, gopacket.NilDecodeFeedback) != nil {
			return nil
		}
		kind, b = tag.Type, tag.Payload
	}
	if kind != layers.EthernetTypeIPv4 && kind != layers.EthernetTypeIPv6 {
		return nil
	}
	return b
}

const (
	maxPaths = 1 << 14
	pathLife = time.Second
)

// paths follows the packets between two addresses at one capture point only. In a
// capture of several interfaces a bridged or forwarded packet shows at each,
// and would pass for a retransmission.
type paths map[[2]netip.Addr]pathSeen

type pathSeen struct {
	capturePoint
	seen time.Duration
}

// repeats reports whether packets like this one are being counted elsewhere.
func (p paths) repeats(now time.Duration, ip []byte, at capturePoint) bool {
	var ends [2]netip.Addr
	switch {
	case len(ip) >= 20 && ip[0]>>4 == 4:
		ends = [2]netip.Addr{netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))}
	case len(ip) >= 40 && ip[0]>>4 == 6:
		ends = [2]netip.Addr{netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))}
	default:
		return false
	}
	if w, ok := p[ends]; ok && w.capturePoint != at && now-w.seen < pathLife {
		return true
	}
	if len(p) >= maxPaths {
		clear(p)
	}
	p[ends] = pathSeen{at, now}
	return false
}
