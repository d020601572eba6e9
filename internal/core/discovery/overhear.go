package discovery

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/rtps"
)

const (
	ipv6Header = 40
	udpHeader  = 8
	rtpsHeader = 20
	rtpsMagic  = 0x52545053
)

// openTap returns a packet socket that is given the SPDP which this host sends,
// by any interface. It needs CAP_NET_RAW.
func openTap() (fd int, err error) {
	program, err := bpf.Assemble(spdpFilter())
	if err != nil {
		return -1, err
	}
	filter := make([]unix.SockFilter, len(program))
	for i, in := range program {
		filter[i] = unix.SockFilter{Code: in.Op, Jt: in.Jt, Jf: in.Jf, K: in.K}
	}
	// With no protocol it receives nothing until it has its filter.
	if fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return -1, err
	}
	if err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}); err == nil {
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})})
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// spdpFilter passes an outgoing IP packet that holds RTPS whose first submessage, after
// any INFO_DST and INFO_TS, is DATA of SPDP.
func spdpFilter() (program []bpf.Instruction) {
	require := func(load bpf.Instruction, want uint32) {
		program = append(program, load, bpf.JumpIf{Val: want, SkipTrue: 1}, bpf.RetConstant{})
	}
	require(bpf.LoadExtension{Num: bpf.ExtType}, unix.PACKET_OUTGOING)
	// X is the length of the IP header, and then grows by that of each INFO.
	program = append(program,
		bpf.LoadMemShift{Off: 0}, bpf.LoadAbsolute{Off: 0, Size: 1}, bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0x20, SkipFalse: 1},
		bpf.LoadConstant{Dst: bpf.RegX, Val: ipv6Header})
	require(bpf.LoadIndirect{Off: udpHeader, Size: 4}, rtpsMagic)
	kind := bpf.LoadIndirect{Off: udpHeader + rtpsHeader, Size: 1}
	for _, info := range [...]struct {
		kind   rtps.Kind
		length uint32
	}{{rtps.KindInfoDest, rtps.InfoDestLength}, {rtps.KindInfoTime, rtps.InfoTimeLength}} {
		program = append(program, kind, bpf.JumpIf{Val: uint32(info.kind), SkipFalse: 3},
			bpf.TXA{}, bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: info.length}, bpf.TAX{})
	}
	const writerInData = 12
	require(kind, uint32(rtps.KindData))
	require(bpf.LoadIndirect{Off: kind.Off + writerInData, Size: 4}, uint32(rtps.ParticipantsWriter))
	return append(program, bpf.RetConstant{Val: 1 << 16})
}

// udpIn returns the destination and the payload of the UDP datagram in an IP packet.
func udpIn(ip []byte) (dst netip.AddrPort, payload []byte, ok bool) {
	if len(ip) < ipv6Header+udpHeader { // as any with RTPS in it is
		return dst, nil, false
	}
	addr, protocol, udp := netip.AddrFrom16([16]byte(ip[24:])), ip[6], ipv6Header
	if ip[0]>>4 == 4 {
		addr, protocol, udp = netip.AddrFrom4([4]byte(ip[16:])), ip[9], 4*int(ip[0]&0xf)
	}
	if protocol != unix.IPPROTO_UDP || len(ip) < udp+udpHeader {
		return dst, nil, false
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(ip[udp+2:])), ip[udp+udpHeader:], true
}
