package uplink

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/packet"
)

const (
	ethernetHeader = 14
	batchPackets   = 64
	batchBytes     = 96 << 10
)

// A sender batches packets and writes them to the interface.
type sender struct {
	way     *atomic.Pointer[way]
	discard bool
	// framed takes whole Ethernet frames. bare takes IP packets, for links
	// whose header, if they have one, is the driver's business.
	framed, bare packetSocket
	cookies      [2]uint64
	blockedOn    int // the socket that the last Flush found full, or -1
	refused      uint64
	// Recent packets' length, and the memory that the kernel charged for them.
	recentBytes, recentCharge int

	queued, sent int // entries of the batch
	used         int // bytes of arena
	entries      [batchPackets]entry
	messages     [batchPackets]mmsghdr
	arena        [batchBytes + ethernetHeader + maxPacket]byte
}

// An entry is what a message points to, and how it is to be sent.
type entry struct {
	lane
	address unix.RawSockaddrLinklayer
	data    unix.Iovec
}

// Neighbouring packets in one lane leave in one system call.
type lane struct {
	socket         *packetSocket
	mark, priority uint32
}

func newSender(way *atomic.Pointer[way], discard bool) (*sender, error) {
	s := &sender{way: way, discard: discard, blockedOn: -1, recentBytes: 1, recentCharge: 1}
	var err error
	if s.framed, s.cookies[0], err = openPacketSocket(unix.SOCK_RAW); err != nil {
		return nil, err
	}
	if s.bare, s.cookies[1], err = openPacketSocket(unix.SOCK_DGRAM); err != nil {
		_ = unix.Close(s.framed.fd)
		return nil, err
	}
	for i := range s.messages {
		m, e := &s.messages[i], &s.entries[i]
		m.Name, m.Namelen = (*byte)(unsafe.Pointer(&e.address)), unix.SizeofSockaddrLinklayer
		m.Iov, m.Iovlen = &e.data, 1
	}
	return s, nil
}

// Buffer implements packet.Port.
func (s *sender) Buffer() []byte {
	if s.queued == batchPackets || s.used > batchBytes {
		return nil
	}
	start := s.used + ethernetHeader
	return s.arena[start : start : start+maxPacket]
}

// Queue implements packet.Port.
func (s *sender) Queue(ip []byte, hop packet.Hop) {
	way := s.way.Load()
	if s.discard {
		return
	}
	if way.index == 0 || len(ip) == 0 {
		s.refused++
		return
	}
	frame := s.arena[s.used : s.used+ethernetHeader+len(ip)]
	s.used += len(frame)
	etherType := uint16(unix.ETH_P_IP)
	if ip[0]>>4 == 6 {
		etherType = unix.ETH_P_IPV6
	}
	if hop.Local == [6]byte{} || hop.Local[0]&1 != 0 { // as in the hop of inbound multicast
		hop.Local = way.mac
	}
	copy(frame, hop.Peer[:])
	copy(frame[6:], hop.Local[:])
	binary.BigEndian.PutUint16(frame[12:], etherType)

	e := &s.entries[s.queued]
	s.queued++
	e.lane = lane{&s.framed, hop.Mark, hop.Priority}
	e.address = unix.RawSockaddrLinklayer{
		Family: unix.AF_PACKET, Protocol: binary.NativeEndian.Uint16(frame[12:]), Ifindex: int32(way.index),
	}
	if way.Overhead == 0 {
		e.socket, frame = &s.bare, frame[ethernetHeader:]
	}
	e.data.Base = &frame[0]
	e.data.SetLen(len(frame))
	s.recentBytes += len(frame) - s.recentBytes/64
	s.recentCharge += charge(len(frame)) - s.recentCharge/64
}

// Flush implements packet.Port.
func (s *sender) Flush() (done bool) {
	s.blockedOn = -1
	for s.sent < s.queued {
		lane, end := s.entries[s.sent].lane, s.sent+1
		for end < s.queued && s.entries[end].lane == lane {
			end++
		}
		lane.socket.label(lane.mark, lane.priority)
		n, errno := lane.socket.send(s.messages[s.sent:end])
		switch errno {
		case 0:
			s.sent += n
		case unix.EAGAIN:
			s.blockedOn = lane.socket.fd
			return false
		case unix.EINTR:
		default: // the qdisc is full, the interface is down or gone, or the MTU fell
			s.refused++
			s.sent++
		}
	}
	s.queued, s.sent, s.used = 0, 0, 0
	return true
}

// Backlog implements packet.Port. The kernel reports memory, not bytes, so the
// figure is scaled by what recent packets were like.
func (s *sender) Backlog() int {
	socket := &s.framed
	if s.way.Load().Overhead == 0 {
		socket = &s.bare
	}
	return int(int64(socket.charged()) * int64(s.recentBytes) / int64(s.recentCharge))
}

// charge estimates a frame's truesize: a power of two that holds it, headroom
// and skb_shared_info, and then the sk_buff.
func charge(length int) int {
	const around, skBuff = 16 + 320, 256
	if length > 4096-around {
		return length + 1024 // the rest goes in pages
	}
	return max(640, 1<<bits.Len(uint(length+around-1))) + skBuff
}

func (s *sender) close() {
	_ = unix.Close(s.framed.fd)
	_ = unix.Close(s.bare.fd)
}
