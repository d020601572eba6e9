package follow

import (
	"errors"
	"fmt"
	"net/netip"
	"syscall"
	"time"
	"unsafe"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/sockopt"
)

// An echoSocket is a raw ICMP or ICMPv6 socket on one interface. It needs
// CAP_NET_RAW, as the uplink's own socket does. It never waits or allocates.
type echoSocket struct {
	conn *socket.Conn
	fd   int // conn's
	v6   bool

	to4     unix.SockaddrInet4
	to6     unix.SockaddrInet6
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
	conn, err := socket.Socket(domain, unix.SOCK_RAW, protocol, "icmp", nil)
	if err != nil {
		return nil, err
	}
	s := &echoSocket{conn: conn, v6: v6}
	filter, err := bpf.Assemble(replyFilter(v6, id))
	var raw syscall.RawConn
	if err == nil {
		raw, err = conn.SyscallConn()
	}
	if err == nil {
		err = errors.Join(
			conn.SetBPF(filter),
			conn.SetsockoptString(unix.SOL_SOCKET, unix.SO_BINDTODEVICE, iface),
			conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			raw.Control(func(fd uintptr) { s.fd = int(fd) }),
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
	var address unix.Sockaddr = &s.to6
	if s.v6 {
		s.to6.Addr = to.As16()
	} else {
		s.to4.Addr, address = to.As4(), &s.to4
	}
	e.putRequest(s.request[:length], s.v6)
	return unix.Sendto(s.fd, s.request[:length], unix.MSG_DONTWAIT, address)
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
	n, _, errno := unix.Syscall(unix.SYS_RECVMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.header)), unix.MSG_DONTWAIT)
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

func (s *echoSocket) close() { _ = s.conn.Close() }
