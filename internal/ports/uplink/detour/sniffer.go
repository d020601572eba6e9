package detour

import (
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// A Sniffer reads copies of an uplink's RTPS, which goes its way regardless.
type Sniffer struct {
	*Tap
	// Ports hears of answers and of outbound messages. If it is nil, Next returns
	// the outbound ones too.
	Ports *Ports

	header atomic.Int32
	trains [2]trains // outbound and inbound
}

// OpenSniffer returns a sniffer that is not attached yet.
func OpenSniffer() (*Sniffer, error) {
	tap, err := openTap(true)
	return &Sniffer{Tap: tap}, err
}

// Fill reads a batch for Next, and reports whether there was any.
func (s *Sniffer) Fill() bool { return s.fill() }

// Next returns the batch's next frame of discovery or of readers' answers, or that is outbound.
func (s *Sniffer) Next(now time.Duration) (packet.Frame, bool) {
	for s.Pending() {
		header := int(s.header.Load())
		var p piece
		f := s.take()
		if len(f.data) <= header || !p.parse(f.data[header:]) {
			continue
		}
		trains, fate := &s.trains[0], passed
		if !f.outgoing {
			trains = &s.trains[1]
		}
		switch message := p.message(); {
		case p.later:
			fate = trains.follow(now, &p)
		case message == nil:
		case f.outgoing && s.Ports != nil:
			s.Ports.escaped(p.port(false), message)
		case f.outgoing || s.isControl(p.port(true), message):
			fate = taken
		}
		if !p.later {
			trains.lead(now, &p, fate)
		}
		if fate == taken {
			return packet.Frame{IP: p.ip, Hop: f.hop(header, !f.outgoing), Inbound: !f.outgoing}, true
		}
	}
	return packet.Frame{}, false
}

// isControl looks for a reader's answer, or anything of a builtin writer's.
func (s *Sniffer) isControl(at Port, message []byte) (found bool) {
	for sub := range submessages(message) {
		builtin := sub.writer.Entity.Builtin()
		if sub.isAnswer() && !builtin && s.Ports != nil {
			s.Ports.answered(sub.writer.Prefix, at)
			return true
		}
		found = found || builtin || sub.isAnswer()
	}
	return found
}

// hasSamples reports whether a message has data of an application's writer.
func hasSamples(message []byte) bool {
	for s := range submessages(message) {
		if s.isData() && !s.writer.Entity.Builtin() {
			return true
		}
	}
	return false
}

// Shaping says which outbound packets a sniffer has to see beside a detour: with
// ByPort, whole messages from the ports that are not diverted, and else none.
type Shaping struct {
	ByPort   bool
	Diverted []Port
}

// Attach has the kernel copy a device's RTPS and later UDP fragments, both ways
// unless shaping is given. It may be called at the same time as Fill and Next.
func (s *Sniffer) Attach(device, header int, shaping *Shaping) error {
	s.header.Store(int32(header))
	raw, err := bpf.Assemble(sniffing(uint32(header), shaping))
	if err == nil {
		program := unix.SockFprog{Len: uint16(len(raw)), Filter: (*unix.SockFilter)(unsafe.Pointer(&raw[0]))}
		err = unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &program)
	}
	if err != nil {
		return fmt.Errorf("filter a packet socket: %w", err)
	}
	return s.Bind(device)
}

type program = []bpf.Instruction

var keep, skip = bpf.RetConstant{Val: maxFrame}, bpf.RetConstant{}

// when runs a body, which must not run off its end, if the test of A holds.
func when(test bpf.JumpTest, value uint32, body ...bpf.Instruction) program {
	return append(program{bpf.JumpIf{Cond: test, Val: value, SkipTrue: 1}, bpf.Jump{Skip: uint32(len(body))}}, body...)
}

func sniffing(header uint32, shaping *Shaping) program {
	load := func(offset uint32, size int) bpf.Instruction {
		return bpf.LoadAbsolute{Off: header + offset, Size: size}
	}
	// These start with X at the UDP header, counted from the IP header.
	message := append(program{bpf.LoadIndirect{Off: header + udpHeader, Size: 4}}, when(bpf.JumpEqual, rtpsMagic, keep)...)
	message = append(append(message, when(bpf.JumpEqual, rtpxMagic, keep)...), skip)

	// udp runs whole on all but later fragments, and gives those the other verdict.
	udp := func(whole program, later bpf.Instruction, inbound bool) program {
		// The two families leave X set, and meet.
		v4 := append(program{load(9, 1)}, when(bpf.JumpNotEqual, unix.IPPROTO_UDP, skip)...)
		v4 = append(append(v4, load(6, 2)), when(bpf.JumpBitsSet, 0x1fff, later)...)
		piece := append(program{load(ipv6Header, 1)}, when(bpf.JumpNotEqual, unix.IPPROTO_UDP, skip)...)
		piece = append(append(piece, load(ipv6Header+2, 2)), when(bpf.JumpBitsSet, 0xfff8, later)...)
		piece = append(append(piece, bpf.LoadConstant{Dst: bpf.RegX, Val: ipv6Header + fragmentHeader}), message...)
		v6 := append(program{load(6, 1)}, when(bpf.JumpEqual, unix.IPPROTO_FRAGMENT, piece...)...)
		v6 = append(v6, when(bpf.JumpNotEqual, unix.IPPROTO_UDP, skip)...)
		if inbound {
			v4 = append(append(v4, load(8, 1)), when(bpf.JumpEqual, returnTTL, skip)...)
			v6 = append(append(v6, load(7, 1)), when(bpf.JumpEqual, returnTTL, skip)...)
		}
		v6 = append(v6, bpf.LoadConstant{Dst: bpf.RegX, Val: ipv6Header})
		v4 = append(v4, bpf.LoadMemShift{Off: header}, bpf.Jump{Skip: uint32(3 + len(v6))})
		p := append(program{bpf.LoadExtension{Num: bpf.ExtProto}}, when(bpf.JumpEqual, unix.ETH_P_IP, v4...)...)
		p = append(p, when(bpf.JumpNotEqual, unix.ETH_P_IPV6, skip)...)
		return append(append(p, v6...), whole...)
	}
	outbound := program{skip}
	if shaping == nil {
		outbound = udp(message, keep, false)
	} else if shaping.ByPort {
		escaped := program{bpf.LoadIndirect{Off: header, Size: 2}}
		for _, port := range shaping.Diverted {
			if !port.Inbound {
				escaped = append(escaped, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(port.Number), SkipFalse: 1}, skip)
			}
		}
		outbound = udp(append(escaped, message...), skip, false)
	}
	// A tagged packet belongs to the VLAN's own interface.
	p := append(program{bpf.LoadExtension{Num: bpf.ExtVLANTagPresent}}, when(bpf.JumpNotEqual, 0, skip)...)
	p = append(append(p, bpf.LoadExtension{Num: bpf.ExtType}), when(bpf.JumpEqual, unix.PACKET_OUTGOING, outbound...)...)
	return append(p, udp(message, keep, true)...)
}
