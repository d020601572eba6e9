package bpf

import (
	"encoding/binary"
	"unsafe"
)

// StampSize is the number of bytes that Stamp puts before the IP header.
const StampSize = 8

// A Label is what the hooks saw of a packet outside its IP header.
type Label struct {
	Peer, Local    [6]byte // link addresses; zero on a link that has none
	Mark, Priority uint32  // zero on inbound packets
	Inbound        bool
}

// frameCache spares Unwrap a system call for tokens that it has met. A token is
// a hash of its label, so entries never go stale.
type frameCache struct {
	entries [1024]struct {
		token uint64
		label Label
	}
	token uint64
	hop   hookHop
}

// Unwrap splits a frame read from the device into its IP packet and its label,
// which is valid until the next call. The label is nil if the kernel no longer
// has it. Unwrap must not run at the same time as itself.
func (h *Hooks) Unwrap(frame []byte) (ip []byte, label *Label) {
	c := &h.frames
	switch {
	case len(frame) > StampSize && frame[0] >= 0xf0:
		c.token, ip = binary.NativeEndian.Uint64(frame), frame[StampSize:]
	case len(frame) >= len(hookJumboKey{}.Start) &&
		h.objects.ShaperdJumbos.Lookup(unsafe.Pointer(&frame[0]), unsafe.Pointer(&c.token)) == nil:
		ip = frame
	default:
		return nil, nil
	}

	entry := &c.entries[c.token>>16%uint64(len(c.entries))]
	if entry.token != c.token {
		if h.objects.ShaperdHops.Lookup(unsafe.Pointer(&c.token), unsafe.Pointer(&c.hop)) != nil {
			return nil, nil
		}
		entry.token = c.token
		entry.label = Label{c.hop.Peer, c.hop.Local, c.hop.Mark, c.hop.Priority, c.hop.Inbound != 0}
	}
	return ip, &entry.label
}
