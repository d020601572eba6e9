package bpf

import (
	"encoding/binary"
	"slices"
)

// These tests build their own packets, to have both byte orders and odd headers.

type wireOrder struct {
	binary.AppendByteOrder
	flag byte
}

var (
	little     = wireOrder{binary.LittleEndian, 1}
	wireOrders = []wireOrder{little, {binary.BigEndian, 0}}

	ownWriter     = [16]byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 0, 0, 1, 0x03}
	builtinWriter = [16]byte{12: 0, 0, 3, 0xc2}
	remote        = [16]byte{0xee}
)

func wireMessage(sender [16]byte, submessages ...[]byte) []byte {
	return slices.Concat([]byte("RTPS\x02\x03\x01\x0f"), sender[:12], slices.Concat(submessages...))
}

func (o wireOrder) submessage(kind byte, body ...[]byte) []byte {
	all := slices.Concat(body...)
	return append(o.AppendUint16([]byte{kind, o.flag}, uint16(len(all))), all...)
}

func (o wireOrder) words(words ...uint32) (b []byte) {
	for _, w := range words {
		b = o.AppendUint32(b, w)
	}
	return b
}

// sample is a reader, a writer and a sequence number.
func (o wireOrder) sample(writer [16]byte, seq int64) []byte {
	return slices.Concat(make([]byte, 4), writer[12:], o.words(uint32(seq>>32), uint32(seq)))
}

func (o wireOrder) data(writer [16]byte, seq int64, size int) []byte {
	return o.submessage(0x15, o.AppendUint16([]byte{0, 0}, 16), o.sample(writer, seq), make([]byte, size))
}

func (o wireOrder) dataFrag(writer [16]byte, seq int64, fragmentSize uint16) []byte {
	return o.submessage(0x16, o.AppendUint16([]byte{0, 0}, 28), o.sample(writer, seq), o.words(1),
		o.AppendUint16(o.AppendUint16(nil, 1), fragmentSize), o.words(1<<20, 0))
}

func (o wireOrder) nackFrag(seq int64, base, bits uint32, bitmap ...uint32) []byte {
	return o.submessage(0x12, o.sample(ownWriter, seq), o.words(base, bits), o.words(bitmap...), o.words(77))
}

func (o wireOrder) infoDest(dest [16]byte) []byte { return o.submessage(0x0e, dest[:12]) }

// An ipKind wraps a piece of a UDP datagram in Ethernet and IP headers.
type ipKind struct {
	v6    bool
	extra int // IPv4 options, or IPv6 extension headers, of 8 bytes each
}

var ipKinds = []ipKind{{false, 0}, {false, 5}, {true, 0}, {true, 3}}

func (k ipKind) frame(piece []byte, offset int, more bool, id uint16) []byte {
	be := binary.BigEndian
	b := []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}
	var mf uint16
	if more {
		mf = 1
	}
	if !k.v6 {
		b = be.AppendUint16(append(b, 0x08, 0, byte(0x45+2*k.extra), 0), uint16(20+8*k.extra+len(piece)))
		b = be.AppendUint16(be.AppendUint16(b, id), mf<<13|uint16(offset/8))
		return slices.Concat(b, []byte{64, 17, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2}, make([]byte, 8*k.extra), piece)
	}
	next, rest := byte(17), piece
	if more || offset > 0 {
		next, rest = 44, slices.Concat(be.AppendUint16([]byte{next, 0}, uint16(offset)|mf), be.AppendUint32(nil, uint32(id)), rest)
	}
	for _, header := range []byte{43, 60, 0}[:k.extra] {
		next, rest = header, slices.Concat([]byte{next, 1}, make([]byte, 14), rest)
	}
	b = be.AppendUint16(append(b, 0x86, 0xdd, 0x60, 0, 0, 0), uint16(len(rest)))
	return slices.Concat(b, []byte{next, 64}, []byte{0x20, 15: 1}, []byte{0x20, 15: 2}, rest)
}

// datagram has a checksum over all but the pseudo-header, which no hook changes.
func datagram(payload []byte) []byte {
	udp := slices.Concat([]byte{0x1c, 0xe8, 0x1c, 0xe9}, binary.BigEndian.AppendUint16(nil, uint16(8+len(payload))), []byte{0, 0}, payload)
	sum := 0
	for i, b := range udp {
		sum += int(b) << (8 * (1 - i%2))
	}
	binary.BigEndian.PutUint16(udp[6:], ^uint16(sum%0xffff))
	return udp
}

func (k ipKind) whole(payload []byte) []byte { return k.frame(datagram(payload), 0, false, 0) }

func (k ipKind) train(payload []byte, size int, id uint16) (frames [][]byte) {
	udp := datagram(payload)
	for at := 0; at < len(udp); at += size {
		frames = append(frames, k.frame(udp[at:min(at+size, len(udp))], at, at+size < len(udp), id))
	}
	return frames
}
