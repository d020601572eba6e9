package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	frameBatch   = 32
	largestFrame = 14 + 1<<16
	// readLimit keeps a flood in one direction from holding up the rest.
	readLimit = 128 * frameBatch
)

// frameSocket reads the frames that come in on a device and sends others out of
// it, in batches. It never blocks.
type frameSocket struct {
	fd   int
	lost int

	in, out messages
	buffers [frameBatch][]byte
	stamps  [frameBatch]struct {
		unix.Cmsghdr
		unix.Timespec
	}
	queued int // in out
}

// messages is an array of the kernel's mmsghdr, with one buffer for each.
type messages struct {
	headers [frameBatch]struct {
		unix.Msghdr
		length uint32
	}
	data [frameBatch]unix.Iovec
}

func (m *messages) set(i int, buffer []byte) {
	m.data[i].Base = &buffer[0]
	m.data[i].SetLen(len(buffer))
	m.headers[i].Iov, m.headers[i].Iovlen = &m.data[i], 1
}

// call is recvmmsg or sendmmsg. It returns how many messages went through.
func (m *messages) call(trap uintptr, fd, from, to int) int {
	n, _, errno := unix.RawSyscall6(trap, uintptr(fd), uintptr(unsafe.Pointer(&m.headers[from])), uintptr(to-from), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

// openFrames returns a socket on one of the host's devices, until the scenario ends.
func (h *Host) openFrames(device string) *frameSocket {
	h.net.t.Helper()
	s, index := new(frameSocket), h.attributes(device).Index
	for i := range s.buffers {
		s.buffers[i] = make([]byte, largestFrame)
		s.in.set(i, s.buffers[i])
		s.in.headers[i].Control = (*byte)(unsafe.Pointer(&s.stamps[i]))
		s.in.headers[i].SetControllen(int(unsafe.Sizeof(s.stamps[i])))
	}
	h.Do(func() (err error) {
		s.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	})
	h.net.t.Cleanup(func() { unix.Close(s.fd) })
	everyProtocol := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	h.net.check(errors.Join(
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 32<<20),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(s.fd, &unix.SockaddrLinklayer{Ifindex: index, Protocol: everyProtocol}),
	), "open a packet socket on "+device)
	return s
}

// read gives away a copy of each frame that waits, with the reading of Now at
// which it came, and returns their number.
func (s *frameSocket) read(take func(frame []byte, arrived time.Duration)) (count int) {
	for n := frameBatch; n == frameBatch && count < readLimit; count += n {
		n = s.in.call(unix.SYS_RECVMMSG, s.fd, 0, frameBatch)
		wall, now := time.Now().UnixNano(), Now()
		for i := range n {
			waited := time.Duration(max(wall-s.stamps[i].Nano(), 0))
			take(bytes.Clone(s.buffers[i][:s.in.headers[i].length]), now-waited)
		}
	}
	return count
}

// write keeps a frame until the next flush, at the latest.
func (s *frameSocket) write(frame []byte) {
	s.out.set(s.queued, frame)
	if s.queued++; s.queued == frameBatch {
		s.flush()
	}
}

func (s *frameSocket) flush() {
	for sent := 0; sent < s.queued; {
		// A frame that the device refuses is its Link's to drop, or is over its MTU.
		sent += max(s.out.call(unix.SYS_SENDMMSG, s.fd, sent, s.queued), 1)
	}
	s.queued = 0
}

// missed returns how many frames have come while the socket's buffer was full.
func (s *frameSocket) missed() int {
	if stats, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		s.lost += int(stats.Drops) // since the last reading
	}
	return s.lost
}
