package detour

import (
	"fmt"
	"os"
	"unsafe"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/sockopt"
)

const (
	tapBatch = 16
	maxFrame = ethernetHeader + ipv6Header + 65535
	// tapBuffer is room for some 14,000 packets, since the kernel doubles it.
	tapBuffer = 16 << 20
)

// A Tap reads a device's frames from a packet socket, a batch at a time.
type Tap struct {
	File *os.File
	// Down says that the device was set down or deleted at some time.
	Down bool

	fd         int
	read, next int // places in the batch
	drops      uint64
	messages   [tapBatch]struct {
		unix.Msghdr
		length uint32
	}
	slots [tapBatch]struct {
		data    unix.Iovec
		from    unix.RawSockaddrLinklayer
		control struct {
			unix.Cmsghdr
			mark, _ uint32
		}
	}
	frames []byte
}

// A frame is valid until the tap's next.
type frame struct {
	data     []byte
	mark     uint32
	outgoing bool
}

// openTap returns a tap that is bound to no device yet. Unless outgoing is set, it
// has only what the device receives.
func openTap(outgoing bool) (*Tap, error) {
	// Left blocking, the descriptor stays out of the runtime's poller.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	if !outgoing {
		if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1); err != nil {
			_ = unix.Close(fd)
			return nil, fmt.Errorf("set up a packet socket (shaperd needs Linux 5.10 or later): %w", err)
		}
	}
	sockopt.GrowReceiveBuffer(fd, tapBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVMARK, 1) // from Linux 5.19 on
	return NewTap(os.NewFile(uintptr(fd), "tap")), nil
}

// NewTap takes over a tap's File.
func NewTap(file *os.File) *Tap {
	t := &Tap{File: file, fd: int(file.Fd()), frames: make([]byte, tapBatch*maxFrame)}
	for i := range t.messages {
		m, s := &t.messages[i], &t.slots[i]
		s.data.Base = &t.frames[i*maxFrame]
		s.data.SetLen(maxFrame)
		m.Iov, m.Iovlen = &s.data, 1
		m.Name, m.Namelen = (*byte)(unsafe.Pointer(&s.from)), unix.SizeofSockaddrLinklayer
		m.Control = (*byte)(unsafe.Pointer(&s.control))
	}
	return t
}

// FD returns the socket, to wait on.
func (t *Tap) FD() int { return t.fd }

// Bind moves the tap to a device.
func (t *Tap) Bind(device int) error {
	if err := unix.Bind(t.fd, &unix.SockaddrLinklayer{Ifindex: device, Protocol: nl.Swap16(unix.ETH_P_ALL)}); err != nil {
		return fmt.Errorf("bind a packet socket: %w", err)
	}
	return nil
}

// Unfilter takes off the socket's filter, if it has one.
func (t *Tap) Unfilter() { _ = unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_DETACH_FILTER, 0) }

// Pending reports whether frames of the last batch are left.
func (t *Tap) Pending() bool { return t.next < t.read }

// fill reads a batch, if the last is used up, and reports whether frames are pending.
func (t *Tap) fill() bool {
	if t.Pending() {
		return true
	}
	for i := range t.messages {
		t.messages[i].SetControllen(int(unsafe.Sizeof(t.slots[i].control)))
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(t.fd), uintptr(unsafe.Pointer(&t.messages)), tapBatch, unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		t.Down = t.Down || errno == unix.ENETDOWN
		return false
	}
	t.read, t.next = int(n), 0
	return t.Pending()
}

func (t *Tap) take() frame {
	i := t.next
	t.next++
	m, s := &t.messages[i], &t.slots[i]
	f := frame{data: t.frames[i*maxFrame:][:m.length], outgoing: s.from.Pkttype == unix.PACKET_OUTGOING}
	if m.Controllen != 0 && s.control.Type == unix.SO_MARK {
		f.mark = s.control.mark
	}
	return f
}

// Dropped counts the frames that met a full buffer.
func (t *Tap) Dropped() uint64 {
	if stats, err := unix.GetsockoptTpacketStats(t.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		t.drops += uint64(stats.Drops)
	}
	return t.drops
}
