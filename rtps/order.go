package rtps

import (
	"encoding/binary"
	"math/bits"
)

// An order is a submessage's flags, read for their byte order. Unlike
// binary.ByteOrder it is no interface, so its methods inline.
type order uint8

const littleEndian order = flagLittleEndian

func orderOf(bigEndian bool) order {
	if bigEndian {
		return 0
	}
	return littleEndian
}

func (o order) big() bool { return o&flagLittleEndian == 0 }

func (o order) uint16(b []byte) uint16 {
	if o.big() {
		return binary.BigEndian.Uint16(b)
	}
	return binary.LittleEndian.Uint16(b)
}

func (o order) uint32(b []byte) uint32 {
	if o.big() {
		return binary.BigEndian.Uint32(b)
	}
	return binary.LittleEndian.Uint32(b)
}

func (o order) seq(b []byte) int64 { return int64(o.uint32(b))<<32 | int64(o.uint32(b[4:])) }

func (o order) append16(b []byte, v uint16) []byte {
	if o.big() {
		v = bits.ReverseBytes16(v)
	}
	return binary.LittleEndian.AppendUint16(b, v)
}

func (o order) append32(b []byte, v uint32) []byte {
	if o.big() {
		v = bits.ReverseBytes32(v)
	}
	return binary.LittleEndian.AppendUint32(b, v)
}

func (o order) appendSeq(b []byte, v int64) []byte {
	return o.append32(o.append32(b, uint32(v>>32)), uint32(v))
}

// header appends the start of a submessage with a body of n bytes.
func (o order) header(b []byte, kind Kind, flags uint8, n int) []byte {
	return o.append16(append(b, byte(kind), flags|uint8(o&littleEndian)), uint16(n))
}

func entities(b []byte) (reader, writer EntityID) {
	return EntityID(binary.BigEndian.Uint32(b)), EntityID(binary.BigEndian.Uint32(b[4:]))
}

func appendEntities(b []byte, reader, writer EntityID) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, uint32(reader)), uint32(writer))
}

func flag(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}

func align(n int) int { return (n + 3) &^ 3 }

// pad appends the zeros that bring n bytes to a multiple of four.
func pad(b []byte, n int) []byte { return append(b, "\x00\x00\x00"[:align(n)-n]...) }

// MaxSeq is the largest sequence number that this package accepts. It leaves
// room to add to one, and no writer lives long enough to reach it.
const MaxSeq = 1 << 62

func validSeq(n int64) bool { return n >= 1 && n <= MaxSeq }
