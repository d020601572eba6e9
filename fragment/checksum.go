package fragment

import (
	"encoding/binary"
	"math/bits"
)

// sum adds b to an Internet checksum. The sum is the same in either byte order
// but for a final swap, so it is kept, and must be stored, little-endian.
func sum(b []byte, s uint64) uint64 {
	le := binary.LittleEndian
	var carry uint64
	for ; len(b) >= 32; b = b[32:] {
		s, carry = bits.Add64(s, le.Uint64(b), 0)
		s, carry = bits.Add64(s, le.Uint64(b[8:]), carry)
		s, carry = bits.Add64(s, le.Uint64(b[16:]), carry)
		s, carry = bits.Add64(s, le.Uint64(b[24:]), carry)
		s, carry = bits.Add64(s, 0, carry)
		s += carry
	}
	for ; len(b) >= 8; b = b[8:] {
		s, carry = bits.Add64(s, le.Uint64(b), 0)
		s += carry
	}
	var tail uint64
	for i, c := range b {
		tail |= uint64(c) << (8 * i)
	}
	s, carry = bits.Add64(s, tail, 0)
	return s + carry
}

func fold(s uint64) uint16 {
	for s > 0xffff {
		s = s>>16 + s&0xffff
	}
	return uint16(s)
}
