package relay

import (
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

const (
	readBatch = 16
	slotSize  = headroom + maxIP
)

// An inbox holds the datagrams of one recvmmsg.
type inbox struct {
	slots      [readBatch][]byte // each is headroom, then the payload
	sources    [readBatch]rawAddr
	vectors    [readBatch]unix.Iovec
	messages   [readBatch]mmsghdr
	received   int
	at         int // the datagram that Read is handing out
	nextSocket int // the next destination to get it
	length     int // of that datagram, before the gate trimmed it
}

func (in *inbox) init() {
	space := make([]byte, readBatch*slotSize)
	for i := range in.slots {
		in.slots[i] = space[i*slotSize:][:slotSize:slotSize]
		in.vectors[i].Base = &in.slots[i][headroom]
		in.vectors[i].SetLen(maxIP)
	}
}

func (in *inbox) pending() bool { return in.at < in.received }

func (in *inbox) fill(fd int) {
	for i := range in.messages {
		in.messages[i] = header(&in.sources[i], &in.vectors[i])
	}
	in.at = 0
	in.received, _ = mmsg(unix.SYS_RECVMMSG, fd, in.messages[:]) // any error means none for now
}

// Read implements packet.Port. It yields each datagram once for each
// destination, in the same memory, so the caller must not alter it.
func (p *Port) Read() (packet.Frame, bool) {
	in := &p.in
	// One refill a call, so that a flood of looped datagrams cannot hold the caller.
	for filled := false; ; {
		if !in.pending() {
			if filled {
				return packet.Frame{}, false
			}
			in.fill(p.fd)
			filled = true
			continue
		}
		slot := in.slots[in.at][:headroom+in.messages[in.at].length]
		if in.nextSocket == 0 {
			if p.looped(in.sources[in.at].get()) {
				in.at++
				continue
			}
			in.length = p.gate.fullLength(slot[headroom:])
		}
		to := p.sockets[in.nextSocket].to
		if in.nextSocket++; in.nextSocket == len(p.sockets) {
			in.at, in.nextSocket = in.at+1, 0
		}
		if ip, ok := wrap(slot, in.length, p.addr, to); ok {
			return packet.Frame{IP: ip}, true
		}
		p.stats.SendErrors++ // it came over IPv6, and IPv4 cannot carry it
	}
}
