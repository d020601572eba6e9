package uplink

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/sockopt"
)

// sendBuffer is room for some 3,500 packets, since the kernel doubles it, so
// that those waiting for one slow station do not at once hold up the others.
const sendBuffer = 4 << 20

// A packetSocket sends through the interface's qdisc. It is bound to no
// protocol, so it receives nothing.
type packetSocket struct {
	fd             int
	mark, priority uint32
}

func openPacketSocket(kind int) (s packetSocket, cookie uint64, err error) {
	if s.fd, err = unix.Socket(unix.AF_PACKET, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return s, 0, fmt.Errorf("open a packet socket: %w", err)
	}
	sockopt.GrowSendBuffer(s.fd, sendBuffer)
	if cookie, err = unix.GetsockoptUint64(s.fd, unix.SOL_SOCKET, unix.SO_COOKIE); err != nil {
		_ = unix.Close(s.fd)
		return s, 0, fmt.Errorf("read a packet socket's cookie: %w", err)
	}
	return s, cookie, nil
}

// label sets what the next packets carry for qdiscs and filters to see.
func (s *packetSocket) label(mark, priority uint32) {
	if mark != s.mark && unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_MARK, int(mark)) == nil {
		s.mark = mark
	}
	if priority != s.priority && unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_PRIORITY, int(priority)) == nil {
		s.priority = priority
	}
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	sent uint32
}

// send returns how many messages left, or why the first did not.
func (s *packetSocket) send(messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(s.fd),
		uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// charged returns the memory held by packets that have not left this host yet.
func (s *packetSocket) charged() int {
	var n int32
	_, _, _ = unix.RawSyscall(unix.SYS_IOCTL, uintptr(s.fd), unix.SIOCOUTQ, uintptr(unsafe.Pointer(&n)))
	return int(n)
}
