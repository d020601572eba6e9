package uplink

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

const (
	ethernetHeader = 14
	headroom       = vnetHeader + ethernetHeader
	batchPackets   = 64 // also the most segments that a run may have
	batchBytes     = 96 << 10
)

// A sender batches packets and writes them to the interface.
type sender struct {
	state   *atomic.Pointer[linkSnapshot]
	discard bool
	// framed takes whole Ethernet frames. bare takes IP packets, for links
	// whose header, if they have one, is the driver's business.
	framed, bare packetSocket
	cookies      [2]uint64
	blockedOn    int // the socket that the last Flush found full, or -1
	refused      uint64
	gso          bool // packets are joined into runs, which UDP GSO takes apart
	prefix       int  // bytes of virtio_net_hdr that framed wants
	// Recent packets' length, and the memory that the kernel charged for them.
	recentBytes, recentTruesize int

	packets      int // in the batch
	queued, sent int // messages: packets or runs
	used         int // bytes of arena
	data         [batchPackets]unix.Iovec
	entries      [batchPackets]entry
	messages     [batchPackets]mmsghdr
	arena        [batchBytes + headroom + maxPacket]byte
}

// An entry says how the message of the same index is to be sent.
type entry struct {
	params  sendParams
	address unix.RawSockaddrLinklayer
	// For a run:
	head, ip []byte // the first packet's headroom, and the packet
	length   int    // of the whole, as an IP packet
	open     bool   // another packet may join
}

// Neighbouring packets with the same sendParams leave in one system call.
type sendParams struct {
	socket         *packetSocket
	mark, priority uint32
}

func newSender(state *atomic.Pointer[linkSnapshot], discard bool) (*sender, error) {
	s := &sender{state: state, discard: discard, blockedOn: -1, recentBytes: 1, recentTruesize: 1}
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
	}
	return s, nil
}

// Buffer implements packet.Port.
func (s *sender) Buffer() []byte {
	if s.packets == batchPackets || s.used > batchBytes {
		return nil
	}
	start := s.used + headroom
	return s.arena[start : start : start+maxPacket]
}

// Queue implements packet.Port.
func (s *sender) Queue(ip []byte, hop packet.Hop) {
	link := s.state.Load()
	if s.discard {
		return
	}
	if link.index == 0 || len(ip) == 0 || len(ip) > link.MTU { // nothing checks a segment, or what goes by a veth
		s.refused++
		return
	}
	frame := s.arena[s.used : s.used+headroom+len(ip)]
	head, ip := frame[:headroom], frame[headroom:]
	s.used += len(frame)
	etherType := uint16(unix.ETH_P_IP)
	if ip[0]>>4 == 6 {
		etherType = unix.ETH_P_IPV6
	}
	if hop.Local == [6]byte{} || hop.Local[0]&1 != 0 { // as in the hop of inbound multicast
		hop.Local = link.mac
	}
	clear(head[:vnetHeader])
	copy(head[vnetHeader:], hop.Peer[:])
	copy(head[vnetHeader+6:], hop.Local[:])
	binary.BigEndian.PutUint16(head[vnetHeader+12:], etherType)

	params, cost := sendParams{&s.framed, hop.Mark, hop.Priority}, truesize(len(ip))
	frame = frame[vnetHeader-s.prefix:]
	if link.Overhead == 0 {
		params.socket, frame = &s.bare, ip
	}
	headers := 0
	if s.gso && params.socket == &s.framed {
		headers = plainHeaders(ip)
	}
	data := &s.data[s.packets]
	s.packets++
	if headers > 0 && s.join(params, head, ip, headers) {
		frame, cost = ip[headers:], len(ip)
	} else {
		e, m := &s.entries[s.queued], &s.messages[s.queued]
		s.queued++
		*e = entry{params: params, head: head, ip: ip, length: len(ip), open: headers > 0}
		e.address = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: networkOrder(etherType), Ifindex: int32(link.via)}
		m.Iov, m.Iovlen = data, 1
	}
	data.Base = &frame[0]
	data.SetLen(len(frame))
	s.recentBytes += link.Overhead + len(ip) - s.recentBytes/64
	s.recentTruesize += cost - s.recentTruesize/64
}

// join adds a packet to the batch's last message, if that makes a run.
func (s *sender) join(params sendParams, head, ip []byte, headers int) bool {
	if s.queued == s.sent {
		return false
	}
	e, m := &s.entries[s.queued-1], &s.messages[s.queued-1]
	if !e.open || e.params != params || len(ip) > len(e.ip) || e.length+len(ip)-headers > maxGSOBytes ||
		!bytes.Equal(head[vnetHeader:], e.head[vnetHeader:]) || !continues(e.ip, ip, headers, int(m.Iovlen)) {
		return false
	}
	m.Iovlen++
	e.length += len(ip) - headers
	e.open = len(ip) == len(e.ip)
	return true
}

// Flush implements packet.Port.
func (s *sender) Flush() (done bool) {
	s.blockedOn = -1
	for i := s.sent; i < s.queued; i++ {
		if e := &s.entries[i]; e.length > len(e.ip) {
			writeGSOHeaders(e.head, e.ip, e.length)
		}
	}
	for s.sent < s.queued {
		params, end := s.entries[s.sent].params, s.sent+1
		for end < s.queued && s.entries[end].params == params {
			end++
		}
		params.socket.label(params.mark, params.priority)
		n, errno := params.socket.send(s.messages[s.sent:end])
		switch errno {
		case 0:
			s.sent += n
		case unix.EAGAIN:
			s.blockedOn = params.socket.fd
			return false
		case unix.EINTR:
		default: // the qdisc is full, the interface is down or gone, or the MTU fell
			packets := int(s.messages[s.sent].Iovlen)
			s.gso = s.gso && (packets == 1 || errno != unix.EINVAL)
			s.refused += uint64(packets)
			s.sent++
		}
	}
	s.packets, s.queued, s.sent, s.used = 0, 0, 0, 0
	return true
}

// Backlog implements packet.Port. The kernel reports memory, not bytes, so the
// figure is scaled by what recent packets were like.
func (s *sender) Backlog() int {
	socket := &s.framed
	if s.state.Load().Overhead == 0 {
		socket = &s.bare
	}
	return int(int64(socket.charged()) * int64(s.recentBytes) / int64(s.recentTruesize))
}

// truesize estimates the memory that the kernel charges for a frame: a power of
// two that holds it, headroom and skb_shared_info, and then the sk_buff.
func truesize(length int) int {
	const around, skBuff = 16 + 320, 256
	if length > 4096-around {
		return length + 1024 // the rest goes in pages
	}
	return max(640, 1<<bits.Len(uint(length+around-1))) + skBuff
}

func (s *sender) closeSockets() {
	_ = unix.Close(s.framed.fd)
	_ = unix.Close(s.bare.fd)
}
