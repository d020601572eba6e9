package evidence

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"syscall"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	captureBuffer = 32 << 20
	loopbackIndex = 1 // in every network namespace
	// headersOnly reaches the first bytes behind IPv6 and the longest TCP header.
	headersOnly = 40 + 60 + 4
	vlanTag     = 4
)

// ErrPrivilege is the error of a process that may not watch the network.
var ErrPrivilege = errors.New("watching the network needs root or CAP_NET_RAW: use sudo")

// A capture is a packet socket on all interfaces. Its filter is classic BPF,
// which needs no bpf() call.
type capture struct {
	conn            *socket.Conn
	raw             syscall.RawConn
	buffer, control []byte
}

// A frame is one captured packet. Its bytes are valid until the next is read.
type frame struct {
	at               time.Time
	index            int
	outgoing, tagged bool
	ip               []byte // of TCP, only the headers
	length, header   int    // of the IP packet, and of the link's header
}

// filter passes IP on all but loopback, and cuts TCP short.
var filter = []bpf.Instruction{
	bpf.LoadExtension{Num: bpf.ExtInterfaceIndex},
	bpf.JumpIf{Val: loopbackIndex, SkipTrue: 10},
	bpf.LoadExtension{Num: bpf.ExtProto},
	bpf.JumpIf{Val: unix.ETH_P_8021Q, SkipTrue: 6},
	bpf.JumpIf{Val: unix.ETH_P_IP, SkipFalse: 2},
	bpf.LoadAbsolute{Off: 9, Size: 1},
	bpf.Jump{Skip: 2},
	bpf.JumpIf{Val: unix.ETH_P_IPV6, SkipFalse: 4},
	bpf.LoadAbsolute{Off: 6, Size: 1},
	bpf.JumpIf{Val: unix.IPPROTO_TCP, SkipTrue: 1},
	bpf.RetConstant{Val: math.MaxInt32},
	bpf.RetConstant{Val: headersOnly},
	bpf.RetConstant{Val: 0},
}

func openCapture() (*capture, error) {
	// With no protocol it receives nothing until it is bound, and by then it has its filter.
	conn, err := socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "packet", nil)
	if errors.Is(err, os.ErrPermission) {
		return nil, ErrPrivilege
	} else if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	c := &capture{conn: conn, buffer: make([]byte, 1<<17), control: make([]byte, 128)}
	program, err := bpf.Assemble(filter)
	if err == nil {
		c.raw, err = conn.SyscallConn()
	}
	if err == nil {
		err = errors.Join(conn.SetBPF(program), conn.SetReadBuffer(captureBuffer),
			conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			conn.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			conn.Bind(&unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})}))
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	return c, nil
}

// read hands each frame to take, until the deadline.
func (c *capture) read(deadline time.Time, take func(*frame)) error {
	err := c.conn.SetReadDeadline(deadline)
	for f := new(frame); err == nil; {
		var n, controls int
		var from unix.Sockaddr
		var refused error
		err = c.raw.Read(func(fd uintptr) bool {
			n, controls, _, from, refused = unix.Recvmsg(int(fd), c.buffer, c.control, 0)
			return !errors.Is(refused, unix.EAGAIN)
		})
		if err == nil {
			err = refused
		}
		if link, ok := from.(*unix.SockaddrLinklayer); err == nil && ok {
			f.parse(link, c.buffer[:n], c.control[:controls])
			take(f)
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return fmt.Errorf("capture packets: %w", err)
}

func (f *frame) parse(link *unix.SockaddrLinklayer, b, control []byte) {
	*f = frame{at: arrival(control), index: link.Ifindex, outgoing: link.Pkttype == unix.PACKET_OUTGOING, ip: b, length: len(b)}
	if link.Hatype == unix.ARPHRD_ETHER {
		f.header = 14
	}
	// A tag is beside the packet or, if the device cannot add it, within.
	f.tagged = link.Protocol == binary.NativeEndian.Uint16([]byte{0x81, 0})
	if auxiliary := controlMessage(control, unix.SOL_PACKET, unix.PACKET_AUXDATA); len(auxiliary) >= 8 {
		f.tagged = f.tagged || binary.NativeEndian.Uint32(auxiliary)&unix.TP_STATUS_VLAN_VALID != 0
		f.length = int(binary.NativeEndian.Uint32(auxiliary[4:]))
	}
	if _, ok := parseHeaders(b); !ok && f.tagged && len(b) > vlanTag {
		f.ip = b[vlanTag:]
	}
}

func controlMessage(control []byte, level, kind int32) []byte {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		if header.Level == level && header.Type == kind {
			return data
		}
		control = rest
	}
	return nil
}

// arrival returns the kernel's timestamp of a packet.
func arrival(control []byte) time.Time {
	var stamp unix.Timespec
	if _, err := binary.Decode(controlMessage(control, unix.SOL_SOCKET, unix.SCM_TIMESTAMPNS), binary.NativeEndian, &stamp); err != nil {
		return time.Now()
	}
	return time.Unix(stamp.Unix())
}

// missed returns how many packets found the socket's buffer full.
func (c *capture) missed() uint64 {
	stats, err := c.conn.GetsockoptTpacketStats(unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return 0
	}
	return uint64(stats.Drops)
}
