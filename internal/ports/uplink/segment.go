package uplink

import (
	"bytes"
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
)

// A run of UDP packets that differ only in their payload, and are of one size
// but for a shorter last, crosses the stack as a single packet, which the kernel
// or the NIC cuts into the very same packets again. A virtio_net_hdr before the
// frame asks for that, from Linux 6.2 on.
const (
	vnetHeader  = 10
	udpHeader   = 8
	maxGSOBytes = 65000 // of a run as one IP packet, whose length field ends at 65535
)

// plainHeaders returns the length of the IP and UDP headers, or 0 if the packet
// is a fragment, has options or extension headers, or carries nothing.
func plainHeaders(ip []byte) int {
	switch {
	case len(ip) > 20+udpHeader && ip[0] == 0x45 && ip[9] == unix.IPPROTO_UDP && binary.BigEndian.Uint16(ip[6:])&0x3fff == 0:
		return 20 + udpHeader
	case len(ip) > 40+udpHeader && ip[0]>>4 == 6 && ip[6] == unix.IPPROTO_UDP:
		return 40 + udpHeader
	}
	return 0
}

// continues reports whether next has the headers that segmentation would give
// the packet n places after first. Both are plain, with that length of headers.
func continues(first, next []byte, headers, n int) bool {
	same := func(from, to int) bool { return bytes.Equal(first[from:to], next[from:to]) }
	if headers == 40+udpHeader {
		return same(0, 4) && same(6, 44)
	}
	id := binary.BigEndian.Uint16(first[4:]) + uint16(n)
	return same(0, 2) && binary.BigEndian.Uint16(next[4:]) == id && same(6, 10) && same(12, 24)
}

// writeGSOHeaders turns the headers of a run's first packet into those of the
// whole, which is an IP packet of the given length.
func writeGSOHeaders(vnet, ip []byte, length int) {
	be, native := binary.BigEndian, binary.NativeEndian
	headers := plainHeaders(ip)
	udp, addresses := headers-udpHeader, ip[12:20]
	if udp == 20 {
		be.PutUint16(ip[2:], uint16(length))
		be.PutUint16(ip[10:], 0)
		be.PutUint16(ip[10:], ^detour.Sum(ip[:20], 0))
	} else {
		addresses = ip[8:40]
		be.PutUint16(ip[4:], uint16(length-udp))
	}
	be.PutUint16(ip[udp+4:], uint16(length-udp))
	be.PutUint16(ip[udp+6:], detour.Sum(addresses, unix.IPPROTO_UDP+length-udp))

	vnet[0], vnet[1] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_UDP_L4
	link := len(vnet) - vnetHeader // vnet runs up to the IP header
	native.PutUint16(vnet[2:], uint16(link+headers))
	native.PutUint16(vnet[4:], uint16(len(ip)-headers))
	native.PutUint16(vnet[6:], uint16(link+udp))
	native.PutUint16(vnet[8:], 6) // where UDP keeps its checksum
}

// enableGSO finds out whether the kernel takes runs, by sending one to the
// private device, from which nothing reaches Read.
func (s *sender) enableGSO(device int) {
	fd := s.framed.fd
	if unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1) != nil {
		return
	}
	const headers, segment = 20 + udpHeader, 100
	probe := make([]byte, vnetHeader+headers+2*segment)
	ip := probe[vnetHeader:]
	ip[0], ip[9] = 0x45, unix.IPPROTO_UDP
	writeGSOHeaders(probe[:vnetHeader], ip[:headers+segment], len(ip))
	err := unix.Sendto(fd, probe, 0, &unix.SockaddrLinklayer{Ifindex: device, Protocol: networkOrder(unix.ETH_P_IP)})
	if err == nil || err == unix.ENOBUFS {
		s.prefix, s.gso = vnetHeader, true
	} else {
		_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 0)
	}
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}
