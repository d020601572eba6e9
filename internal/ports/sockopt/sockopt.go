// Package sockopt sets and reads the socket options that the ports and
// discovery have in common.
package sockopt

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// GrowReceiveBuffer asks for a receive buffer of this size. Without
// CAP_NET_ADMIN the kernel caps it at net.core.rmem_max.
func GrowReceiveBuffer(fd, bytes int) { grow(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, bytes) }

// GrowSendBuffer is the same for sending, and net.core.wmem_max.
func GrowSendBuffer(fd, bytes int) { grow(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, bytes) }

// OutlastDeadNeighbours is for a socket that sends a little to each of many
// hosts. What waits for a dead one's link address is charged to it, and two of
// them would fill the usual buffer and stop what is meant for the living.
func OutlastDeadNeighbours(fd int) { GrowSendBuffer(fd, 8<<20) }

func grow(fd, forced, capped, bytes int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, bytes) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, capped, bytes)
	}
}

// PathMTU returns the MTU of the route to addr, or what routers have reported
// since. zone is the index of an IPv6 address's zone, and device that of the
// interface to leave by; either may be 0. It sends nothing.
func PathMTU(addr netip.Addr, zone uint32, device int) (mtu int, ok bool) {
	const discardPort = 9
	family, level, option := unix.AF_INET6, unix.IPPROTO_IPV6, unix.IPV6_MTU
	var to unix.Sockaddr = &unix.SockaddrInet6{Addr: addr.As16(), Port: discardPort, ZoneId: zone}
	if addr.Unmap().Is4() {
		family, level, option = unix.AF_INET, unix.IPPROTO_IP, unix.IP_MTU
		to = &unix.SockaddrInet4{Addr: addr.As4(), Port: discardPort}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, false
	}
	defer unix.Close(fd)
	if device != 0 && unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, device) != nil {
		return 0, false
	}
	if unix.Connect(fd, to) != nil {
		return 0, false
	}
	mtu, err = unix.GetsockoptInt(fd, level, option)
	return mtu, err == nil
}
