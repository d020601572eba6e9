package follow

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

// A groupSocket sends IPv4 probes to a host in frames addressed to a multicast
// group. An access point queues those with the group's data, and the host
// answers them, as it would not a probe of the group itself.
type groupSocket struct {
	fd         int
	iface      string
	hop        unix.SockaddrLinklayer
	from, host netip.Addr // our address, as chosen for that host
	packet     [largestProbe]byte
}

func openGroupSocket(iface string) (*groupSocket, error) {
	link, err := net.InterfaceByName(iface)
	if err != nil {
		return nil, err
	}
	if len(link.HardwareAddr) != 6 {
		return nil, errors.New("the link has no multicast frames")
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0) // which receives nothing
	if err != nil {
		return nil, err
	}
	ip := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP))
	return &groupSocket{fd: fd, iface: iface, hop: unix.SockaddrLinklayer{Protocol: ip, Ifindex: link.Index, Halen: 6}}, nil
}

func (s *groupSocket) send(group, host netip.Addr, e echo, length int) error {
	if host != s.host {
		from, err := sourceFor(s.iface, host)
		if err != nil {
			return err
		}
		s.from, s.host = from, host
	}
	g := group.As4()
	s.hop.Addr = [8]byte{0x01, 0x00, 0x5e, g[1] & 0x7f, g[2], g[3]} // RFC 1112
	b := s.packet[:ipv4Header+length]
	putIPv4(b, s.from, host)
	e.putRequest(b[ipv4Header:], false)
	return unix.Sendto(s.fd, b, unix.MSG_DONTWAIT, &s.hop)
}

// sourceFor asks the kernel which address it would send from. Nothing is sent.
func sourceFor(iface string, host netip.Addr) (netip.Addr, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return netip.Addr{}, err
	}
	defer func() { _ = unix.Close(fd) }()
	if err := errors.Join(unix.BindToDevice(fd, iface), unix.Connect(fd, &unix.SockaddrInet4{Addr: host.As4(), Port: 9})); err != nil {
		return netip.Addr{}, err
	}
	name, err := unix.Getsockname(fd)
	if from, ok := name.(*unix.SockaddrInet4); ok {
		return netip.AddrFrom4(from.Addr), nil
	}
	return netip.Addr{}, err
}

func (s *groupSocket) close() { _ = unix.Close(s.fd) }
