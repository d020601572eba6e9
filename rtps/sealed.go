package rtps

import (
	"bytes"
	"encoding/binary"
)

// DDS Security wraps the payload of each DATA or DATA_FRAG on its own:
//
//	header   transformation kind (4), key id (4), session id (4), IV suffix (8)
//	content  signed: the plain payload; encrypted: a big-endian length (4), the ciphertext
//	footer   MAC (16), padding to a multiple of four, a count of further MACs (4) that is 0
const (
	cryptoHeader = 20
	cryptoFooter = 20

	cryptoSigned128    = 1
	cryptoEncrypted128 = 2
	cryptoSigned256    = 3
	cryptoEncrypted256 = 4

	// The bits that a plain payload's first word may have: the encapsulation's
	// kind, then the options for padding and for Connext's compression.
	encapsulationBits = 0x000f_001f
)

// Sealed reports whether the payload is encrypted, signed or otherwise
// transformed for this one submessage, so that a piece of it would be useless.
func (d *Data) Sealed() bool {
	return d.NonStandard || d.overlong() || d.FragmentSize == 0 && cryptoWrapped(d.Payload)
}

// cryptoWrapped reports whether a whole payload has the layout above. Its first
// word cannot tell: 1 to 3 also open plain big-endian CDR that ends in so many
// bytes of padding. A plain sample that fits the layout by chance is only left uncut.
func cryptoWrapped(p []byte) bool {
	if len(p) < 4 {
		return false
	}
	switch binary.BigEndian.Uint32(p) {
	case cryptoEncrypted256:
		return true
	case cryptoEncrypted128:
		if !hasCryptoFooter(p) {
			return false
		}
		padding := int64(len(p)-cryptoHeader-4-cryptoFooter) - int64(binary.BigEndian.Uint32(p[cryptoHeader:]))
		return padding >= 0 && padding < 4
	case cryptoSigned128, cryptoSigned256:
		return hasCryptoFooter(p) && binary.BigEndian.Uint32(p[cryptoHeader:])&^encapsulationBits == 0
	}
	return false
}

func hasCryptoFooter(p []byte) bool {
	if len(p) < cryptoHeader+4+cryptoFooter {
		return false
	}
	// Whatever the padding, these 13 bytes are of the MAC. Fewer than one MAC
	// in 10^13 has zeros in most of them, as the end of a plain sample often has.
	footer := p[len(p)-cryptoFooter:]
	mac, count := footer[:13], binary.BigEndian.Uint32(footer[16:])
	return count == 0 && bytes.Count(mac, []byte{0}) <= len(mac)/2
}
