package detour

import (
	"encoding/binary"
	"time"

	"golang.org/x/sys/unix"
)

const (
	ethernetHeader = 14
	ipv4Header     = 20
	ipv6Header     = 40
	fragmentHeader = 8
	udpHeader      = 8

	rtpsMagic = 0x52545053
	rtpxMagic = 0x52545058
)

var be = binary.BigEndian

// A piece is a UDP datagram in a packet, or a fragment of one.
type piece struct {
	ip      []byte // without the link's padding
	body    []byte // starts at the UDP header, unless later is set
	later   bool   // it is a fragment, and not the first
	more    bool   // further fragments follow
	trimmed bool   // by the poll gate
	id      uint32
}

// parse reports false for what is not UDP, or has IPv6 extension headers.
func (p *piece) parse(ip []byte) bool {
	var header, length int
	switch *p = (piece{ip: ip}); {
	case len(ip) >= ipv4Header && ip[0]>>4 == 4 && ip[9] == unix.IPPROTO_UDP:
		flags := be.Uint16(ip[6:])
		header, length = int(ip[0]&0xf)*4, int(be.Uint16(ip[2:]))
		p.later, p.more, p.id = flags&0x1fff != 0, flags&0x2000 != 0, uint32(be.Uint16(ip[4:]))
	case len(ip) < ipv6Header+fragmentHeader || ip[0]>>4 != 6:
		return false
	case ip[6] == unix.IPPROTO_UDP:
		header, length = ipv6Header, ipv6Header+int(be.Uint16(ip[4:]))
	case ip[6] == unix.IPPROTO_FRAGMENT && ip[ipv6Header] == unix.IPPROTO_UDP:
		flags := be.Uint16(ip[ipv6Header+2:])
		header, length = ipv6Header+fragmentHeader, ipv6Header+int(be.Uint16(ip[4:]))
		p.later, p.more, p.id = flags&^7 != 0, flags&1 != 0, be.Uint32(ip[ipv6Header+4:])
	}
	if header < ipv4Header || header > min(length, len(ip)) {
		return false
	}
	p.ip, p.trimmed = ip[:min(length, len(ip))], len(ip) < length
	p.body = p.ip[header:]
	return true
}

func (p *piece) ipv6() bool { return p.ip[0]>>4 == 6 }

// message returns what the packet holds of an RTPS message's start, or nil.
func (p *piece) message() []byte {
	if p.later || len(p.body) < udpHeader+4 {
		return nil
	}
	if word := be.Uint32(p.body[udpHeader:]); word != rtpsMagic && word != rtpxMagic {
		return nil
	}
	return p.body[udpHeader:]
}

// port returns the local port of a piece that has a message.
func (p *piece) port(inbound bool) Port {
	if inbound {
		return Port{be.Uint16(p.body[2:]), true}
	}
	return Port{be.Uint16(p.body), false}
}

// A fate is what becomes of a datagram.
type fate uint8

const (
	passed  fate = iota // it is none of our business
	taken               // the daemon reads it
	guarded             // it passes, unless it turns out to clash
	dropped
)

// IP identifiers come round again, so a train must not be believed for long.
const trainLife = 2 * time.Second

// trains make the fragments that come after a first one share its fate. A
// datagram's fragments travel back to back, so few are under way at once.
type trains struct {
	ring [64]train
	last uint
}

type train struct {
	id        uint32
	fate      fate
	addresses [32]byte
	expires   time.Duration
}

func (p *piece) addresses() (both [32]byte) {
	if p.ipv6() {
		return [32]byte(p.ip[8:])
	}
	copy(both[:], p.ip[12:ipv4Header])
	return both
}

// lead notes the fate of a piece that is not a later one.
func (t *trains) lead(now time.Duration, p *piece, f fate) {
	if !p.more {
		return
	}
	if old := t.find(p); old != nil {
		old.expires = 0
	}
	if f != passed {
		t.last++
		t.ring[t.last%uint(len(t.ring))] = train{p.id, f, p.addresses(), now + trainLife}
	}
}

func (t *trains) follow(now time.Duration, p *piece) fate {
	if tr := t.find(p); tr != nil && now < tr.expires {
		return tr.fate
	}
	return passed
}

func (t *trains) find(p *piece) *train {
	for age := range uint(len(t.ring)) {
		if tr := &t.ring[(t.last-age)%uint(len(t.ring))]; tr.id == p.id && tr.addresses == p.addresses() {
			return tr
		}
	}
	return nil
}

// Sum is the one's complement sum of start and some bytes.
func Sum(b []byte, start int) uint16 {
	for ; len(b) > 1; b = b[2:] {
		start += int(be.Uint16(b))
	}
	if len(b) == 1 {
		start += int(b[0]) << 8
	}
	start = start>>16 + start&0xffff
	return uint16(start>>16 + start)
}

// mend changes a checksum as the sum of what it covers has changed, so that one
// that was wrong stays wrong.
func mend(checksum []byte, before, after uint16) {
	sum := ^Sum(nil, int(^be.Uint16(checksum))+int(^before)+int(after))
	if sum == 0 {
		sum = 0xffff // to UDP, zero means that there is none
	}
	be.PutUint16(checksum, sum)
}
