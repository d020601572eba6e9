package inspect

import (
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// Older files mark raw IP with their system's own number for it.
const linkRawLinux, linkRawOpenBSD = 12, 14

const (
	ethernetHeader   = 14
	hardwareLoopback = 772 // ARPHRD_LOOPBACK, in a cooked header
)

// A capturePoint is the place where a frame was recorded.
type capturePoint struct {
	device      int     // of the file
	index       uint32  // of the kernel, in a capture of "any"
	transmitter [6]byte // of a Wi-Fi frame
	// These are set only where the capture tells.
	inbound, loopback bool
	anyDevice         bool // the capture mixes interfaces, and does not name them
}

// unwrap returns the IP packet in a frame, which is nil if it holds none, and
// whether the link type is known.
func unwrap(r *record) (ip []byte, at capturePoint, known bool) {
	at.device, at.inbound = r.InterfaceIndex, r.inbound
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
			// Linux's loopback interface has Ethernet headers with no addresses.
			ip, at.loopback = etherPayload(h.EthernetType, h.Payload), [12]byte(r.data) == [12]byte{}
		}
	case layers.LinkTypeLinuxSLL:
		var h layers.LinuxSLL
		if h.DecodeFromBytes(withoutAddress(r.data, sllAddressLength), gopacket.NilDecodeFeedback) == nil {
			ip, at.inbound = etherPayload(h.EthernetType, h.Payload), h.PacketType != layers.LinuxSLLPacketTypeOutgoing
			at.loopback, at.anyDevice = h.AddrType == hardwareLoopback, true
		}
	case layers.LinkTypeLinuxSLL2:
		var h layers.LinuxSLL2
		if h.DecodeFromBytes(withoutAddress(r.data, sll2AddressLength), gopacket.NilDecodeFeedback) == nil {
			ip, at.inbound = etherPayload(h.ProtocolType, h.Payload), h.PacketType != layers.LinuxSLL2PacketTypeOutgoing
			at.index, at.loopback = h.InterfaceIndex, h.ARPHardwareType == hardwareLoopback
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

// addresses returns a packet's source and destination.
func addresses(ip []byte) (ends [2]netip.Addr, ok bool) {
	switch {
	case len(ip) >= 20 && ip[0]>>4 == 4:
		ends = [2]netip.Addr{netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))}
	case len(ip) >= 40 && ip[0]>>4 == 6:
		ends = [2]netip.Addr{netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))}
	}
	return ends, ends[0].IsValid()
}

// repeats reports whether packets like this one are being counted elsewhere.
func (p paths) repeats(now time.Duration, ip []byte, at capturePoint) bool {
	ends, ok := addresses(ip)
	if !ok {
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
