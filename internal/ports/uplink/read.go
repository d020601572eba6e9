package uplink

import (
	"encoding/binary"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// Read implements packet.Port.
func (p *Port) Read() (packet.Frame, bool) {
	for {
		frame := p.next()
		if frame == nil {
			return packet.Frame{}, false
		}
		ip, label := p.hooks.Unwrap(frame)
		if label == nil {
			p.lost++
			continue
		}
		hop := packet.Hop{Peer: label.Peer, Local: label.Local, Mark: label.Mark, Priority: label.Priority}
		return packet.Frame{IP: trimPadding(ip), Hop: hop, Inbound: label.Inbound}, true
	}
}

func (p *Port) next() []byte {
	if p.ring == nil {
		return p.device.Dequeue()
	}
	return p.ring.Read(p.device)
}

// trimPadding removes what Ethernet adds to a short packet.
func trimPadding(ip []byte) []byte {
	switch {
	case len(ip) < 20:
		return ip
	case ip[0]>>4 == 4:
		return ip[:min(len(ip), int(binary.BigEndian.Uint16(ip[2:])))]
	default:
		return ip[:min(len(ip), 40+int(binary.BigEndian.Uint16(ip[4:])))]
	}
}
