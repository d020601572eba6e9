package follow

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/sockopt"
)

// An echoSocket is a raw ICMP or ICMPv6 socket on one interface. It needs
// CAP_NET_RAW, as the uplink's own socket does. It never waits or allocates.
type echoSocket struct {
	fd int // kept out of the runtime's poller, which would wake a thread for each probe
	v6 bool

	to      unix.RawSockaddrInet6 // or the shorter RawSockaddrInet4
	request [largestProbe]byte

	header  unix.Msghdr
	vector  unix.Iovec
	from    unix.RawSockaddrInet6 // or the shorter RawSockaddrInet4
	reply   [60 + echoLength]byte
	control struct {
		unix.Cmsghdr
		arrival unix.Timespec
	}
}

func openEchoSocket(iface string, v6 bool, id uint16) (*echoSocket, error) {
	domain, protocol := unix.AF_INET, unix.IPPROTO_ICMP
	if v6 {
		domain, protocol = unix.AF_INET6, unix.IPPROTO_ICMPV6
	}
	fd, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	s := &echoSocket{fd: fd, v6: v6}
	filter, err := bpf.Assemble(replyFilter(v6, id))
	if err == nil {
		program := unix.SockFprog{Len: uint16(len(filter)), Filter: (*unix.SockFilter)(unsafe.Pointer(&filter[0]))}
		err = errors.Join(
			unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &program),
			unix.BindToDevice(fd, iface),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("set up ICMP socket: %w", err)
	}
	sockopt.OutlastDeadNeighbours(s.fd)
	return s, nil
}

// replyFilter passes the messages that carry id, so that other programs' pings
// cost nothing.
func replyFilter(v6 bool, id uint16) []bpf.Instruction {
	var header bpf.Instruction = bpf.LoadMemShift{Off: 0}
	if v6 {
		header = bpf.LoadConstant{Dst: bpf.RegX, Val: 0}
	}
	return []bpf.Instruction{
		header,
		bpf.LoadIndirect{Off: idOffset, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(id), SkipFalse: 1},
		bpf.RetConstant{Val: 0xffff},
		bpf.RetConstant{Val: 0},
	}
}

func (s *echoSocket) send(to netip.Addr, e echo, length int) error {
	if s.v6 {
		s.to = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: to.As16()}
	} else {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&s.to)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.As4()}
	}
	e.putRequest(s.request[:length], s.v6)
	// Raw, since an ordinary system call sets the runtime's monitor polling.
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), uintptr(unsafe.Pointer(&s.request)), uintptr(length),
		unix.MSG_DONTWAIT, uintptr(unsafe.Pointer(&s.to)), unix.SizeofSockaddrInet6)
	if errno != 0 {
		return errno
	}
	return nil
}

// receive returns the next message, valid until the next call, and how long
// ago it arrived.
func (s *echoSocket) receive() (message []byte, from netip.Addr, age time.Duration, ok bool) {
	s.vector.Base = &s.reply[0]
	s.vector.SetLen(len(s.reply))
	s.header = unix.Msghdr{
		Name: (*byte)(unsafe.Pointer(&s.from)), Namelen: unix.SizeofSockaddrInet6,
		Iov: &s.vector, Iovlen: 1,
		Control: (*byte)(unsafe.Pointer(&s.control)),
	}
	s.header.SetControllen(int(unsafe.Sizeof(s.control)))
	s.control.Type = 0
	n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.header)), unix.MSG_DONTWAIT)
	if errno != 0 {
		return nil, from, 0, false
	}
	if s.control.Type == unix.SCM_TIMESTAMPNS {
		age = max(time.Since(time.Unix(s.control.arrival.Unix())), 0)
	}
	from = netip.AddrFrom16(s.from.Addr)
	if !s.v6 {
		from = netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&s.from)).Addr)
	}
	return s.reply[:n], from, age, true
}

func (s *echoSocket) close() { _ = unix.Close(s.fd) }
