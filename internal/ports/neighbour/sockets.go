package neighbour

import (
	"net/netip"
	"slices"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// readSockets looks at this network namespace. What cannot be read counts as empty.
func readSockets() sockets {
	s := sockets{buffer: 208 << 10}
	// A container may not see net.core.wmem_default, but a new socket has it.
	if fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err == nil {
		if size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF); err == nil {
			s.buffer = size
		}
		_ = unix.Close(fd)
	}
	if proc, err := procfs.NewDefaultFS(); err == nil {
		v4, _ := proc.NetUDP()
		v6, _ := proc.NetUDP6()
		for _, socket := range slices.Concat(v4, v6) {
			s.fullest = max(s.fullest, int(socket.TxQueue))
		}
	}
	return s
}

// trim cuts a silent neighbour's queue down to the limit. The kernel does that
// only as it adds a packet, and a sleeping sender adds none, so this adds an
// empty datagram for the discard port. Deleting the entry instead would fail
// every connection that waits for it.
func trim(iface string, addr netip.Addr) {
	const discard = 9
	domain, to := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: addr.As16(), Port: discard})
	if addr.Is4() {
		domain, to = unix.AF_INET, &unix.SockaddrInet4{Addr: addr.As4(), Port: discard}
	}
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	if unix.BindToDevice(fd, iface) == nil {
		_ = unix.Sendto(fd, nil, unix.MSG_DONTROUTE, to) // at worst the queue lasts to the end of its round
	}
}
