package relay

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/sockopt"
)

const (
	maxIP       = 65535
	fallbackMTU = 1500    // while there is no route
	bufferBytes = 4 << 20 // the kernel caps it at rmem_max or wmem_max
)

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// udpSocket returns a socket that Go's poller knows nothing of. That would
// wake a second thread for every datagram.
func udpSocket(addr netip.Addr) (int, error) {
	family := unix.AF_INET6
	if addr.Is4() {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	return fd, os.NewSyscallError("socket", err)
}

func sockaddr(a netip.AddrPort, scope uint32) unix.Sockaddr {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port()), ZoneId: scope}
}

func scopeOf(addr netip.Addr) (uint32, error) {
	if addr.Zone() == "" {
		return 0, nil
	}
	if n, err := strconv.ParseUint(addr.Zone(), 10, 32); err == nil {
		return uint32(n), nil
	}
	iface, err := net.InterfaceByName(addr.Zone())
	if err != nil {
		return 0, fmt.Errorf("zone %q: %w", addr.Zone(), err)
	}
	return uint32(iface.Index), nil
}

// bound returns a socket bound to addr, and the port that it got.
func bound(addr netip.AddrPort, scope uint32) (int, uint16, error) {
	fd, err := udpSocket(addr.Addr())
	if err != nil {
		return -1, 0, err
	}
	var name unix.Sockaddr
	if err = unix.Bind(fd, sockaddr(addr, scope)); err == nil {
		name, err = unix.Getsockname(fd)
	}
	switch name := name.(type) {
	case *unix.SockaddrInet4:
		return fd, uint16(name.Port), nil
	case *unix.SockaddrInet6:
		return fd, uint16(name.Port), nil
	}
	_ = unix.Close(fd)
	return -1, 0, os.NewSyscallError("bind", err)
}

func listen(addr netip.AddrPort) (int, netip.AddrPort, error) {
	if !addr.IsValid() || addr.Addr().IsMulticast() {
		return -1, addr, errors.New("listen needs an address of this host, or 0.0.0.0 or [::]")
	}
	scope, err := scopeOf(addr.Addr())
	if err != nil {
		return -1, addr, err
	}
	fd, port, err := bound(addr, scope)
	if err != nil {
		return -1, addr, err
	}
	// A large sample arrives as one burst.
	sockopt.GrowReceiveBuffer(fd, bufferBytes)
	return fd, netip.AddrPortFrom(addr.Addr(), port), nil
}

// refuseInput replaces the socket's filter with one that drops everything.
func refuseInput(fd int) error {
	dropAll := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &dropAll})
}

func socketDrops(fd int) (uint32, error) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return 0, errno
	}
	return info[unix.SK_MEMINFO_DROPS], nil
}

// A rawAddr is a sockaddr_in or a sockaddr_in6.
type rawAddr [unix.SizeofSockaddrInet6]byte

func (r *rawAddr) get() netip.AddrPort {
	port := binary.BigEndian.Uint16(r[2:])
	if binary.NativeEndian.Uint16(r[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(r[4:])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(r[8:])).Unmap(), port)
}

func (r *rawAddr) set(a netip.AddrPort, scope uint32) {
	*r = rawAddr{}
	binary.BigEndian.PutUint16(r[2:], a.Port())
	if a.Addr().Is4() {
		binary.NativeEndian.PutUint16(r[:], unix.AF_INET)
		*(*[4]byte)(r[4:]) = a.Addr().As4()
		return
	}
	binary.NativeEndian.PutUint16(r[:], unix.AF_INET6)
	*(*[16]byte)(r[8:]) = a.Addr().As16()
	binary.NativeEndian.PutUint32(r[24:], scope)
}

// An mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

func header(name *rawAddr, data *unix.Iovec) mmsghdr {
	return mmsghdr{Msghdr: unix.Msghdr{Name: &name[0], Namelen: uint32(len(name)), Iov: data, Iovlen: 1}}
}

// mmsg is recvmmsg or sendmmsg.
func mmsg(call uintptr, fd int, messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.Syscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
