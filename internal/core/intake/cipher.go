package intake

import "github.com/shaperd/shaperd/rtps"

// A Cipher is an encrypted submessage, or all the submessages of a message.
type Cipher struct {
	Key    rtps.KeyID
	Length int // before encryption
	// Message says that it is a whole message, and Key the participant's.
	Message bool
	// Stamped says that an INFO_TS in the clear comes just before it, and Directed
	// that an INFO_DST names a participant.
	Stamped, Directed bool
}

// An unwrapper follows the wrappers of DDS Security through a message.
type unwrapper struct {
	next Cipher
	open bool // a prefix has come, and no body yet
}

// take reads a submessage that names no writer.
func (u *unwrapper) take(d *Datagram, s *rtps.Submessage) {
	if key, ok := s.KeyID(); ok {
		if u.next.Key, u.next.Message, u.open = key, s.Kind == rtps.KindMessagePrefix, true; u.next.Message {
			d.ParticipantKey = key
		}
	} else if length, ok := s.HiddenLength(); ok && u.open {
		u.next.Length, u.next.Directed = length, s.Dest != rtps.Prefix{}
		d.Ciphers = append(d.Ciphers, u.next)
		*u = unwrapper{}
	} else {
		*u = unwrapper{next: Cipher{Stamped: s.Kind == rtps.KindInfoTime}}
	}
}
