package rtps

import "encoding/binary"

// DDS Security wraps a submessage in SEC_PREFIX and SEC_POSTFIX, and all of a
// message in SRTPS_PREFIX and SRTPS_POSTFIX. What is only signed stays between
// them as it was. What is encrypted becomes a SEC_BODY.

// The writers of discovery that DDS Security adds.
const (
	SecureParticipantsWriter  EntityID = 0xff0101c2
	SecurePublicationsWriter  EntityID = 0xff0003c2
	SecureSubscriptionsWriter EntityID = 0xff0004c2
)

// A KeyID names the key that sealed something, within the sending participant.
// Each writer and each reader has one of its own, and the participant has one for
// whole messages.
type KeyID uint32

// KeyExchange is the KeyID under which participants send each other their keys.
const KeyExchange KeyID = 0

// KeyID returns the key that a SEC_PREFIX or an SRTPS_PREFIX names.
func (s *Submessage) KeyID() (KeyID, bool) {
	if s.Kind != KindSecurePrefix && s.Kind != KindMessagePrefix || len(s.Body) < cryptoHeader {
		return 0, false
	}
	return KeyID(binary.BigEndian.Uint32(s.Body[4:])), true
}

// HiddenLength returns the length of what a SEC_BODY holds, which encryption does not change.
func (s *Submessage) HiddenLength() (int, bool) {
	if s.Kind != KindSecureBody || len(s.Body) < 4 {
		return 0, false
	}
	n := int64(binary.BigEndian.Uint32(s.Body))
	return int(n), n <= int64(len(s.Body)-4)
}
