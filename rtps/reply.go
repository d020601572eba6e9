package rtps

import (
	"encoding/binary"
	"net/netip"
)

const (
	flagMulticast    = 0x02
	replyLocatorSize = 24
	replyIP4Size     = 8
)

// An InfoReply is INFO_REPLY or INFO_REPLY_IP4. It says where answers should go.
type InfoReply struct {
	Unicast, Multicast ReplyList
}

// A ReplyList is the locators of an InfoReply.
type ReplyList struct {
	b    []byte
	size int
	o    order
}

// ParseInfoReply parses INFO_REPLY and INFO_REPLY_IP4.
func ParseInfoReply(s Submessage) (InfoReply, error) {
	var r InfoReply
	rest, err := r.Unicast.decode(s.Body, &s)
	if err == nil && s.Flags&flagMulticast != 0 {
		_, err = r.Multicast.decode(rest, &s)
	}
	return r, err
}

func (l *ReplyList) decode(b []byte, s *Submessage) (rest []byte, err error) {
	o, size, count := order(s.Flags), replyIP4Size, uint64(1)
	if s.Kind == KindInfoReply {
		if len(b) < 4 {
			return nil, ErrTruncated
		}
		size, count, b = replyLocatorSize, uint64(o.uint32(b)), b[4:]
	}
	if count > uint64(len(b)/size) {
		return nil, ErrTruncated
	}
	n := int(count) * size
	*l = ReplyList{b[:n], size, o}
	return b[n:], nil
}

// Next returns the next UDP locator, passing over those of other transports.
func (l *ReplyList) Next() (netip.AddrPort, bool) {
	for len(l.b) > 0 {
		b := l.b
		l.b = b[l.size:]
		first, port := l.o.uint32(b), uint16(l.o.uint32(b[4:]))
		switch {
		case l.size == replyIP4Size:
			var a [4]byte
			binary.BigEndian.PutUint32(a[:], first)
			return netip.AddrPortFrom(netip.AddrFrom4(a), port), true
		case first == 1:
			return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[20:])), port), true
		case first == 2:
			return netip.AddrPortFrom(netip.AddrFrom16([16]byte(b[8:])), port), true
		}
	}
	return netip.AddrPort{}, false
}
