package detour

import (
	"encoding/binary"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// key compares the word at an offset from the IP header.
func key(offset int32, mask, value uint32) nl.TcU32Key {
	native := func(v uint32) uint32 { return binary.NativeEndian.Uint32(binary.BigEndian.AppendUint32(nil, v)) }
	return nl.TcU32Key{Off: offset, Mask: native(mask), Val: native(value)}
}

// u32Keys returns lists of keys, of which a packet has to match one.
func u32Keys(r rule) (lists [][]nl.TcU32Key) {
	const all = 0xffffffff
	udp, ttl := key(8, 0xff<<16, unix.IPPROTO_UDP<<16), key(8, 0xff<<24, returnTTL<<24)
	// Options and extension headers would move the UDP header, so such packets go by.
	at, whole := int32(ipv4Header), []nl.TcU32Key{udp, key(0, 0xf<<24, 5<<24), key(4, 0x3fff, 0)}
	group := key(16, 0xf0<<24, 0xe0<<24)
	var pieces [][]nl.TcU32Key
	if r.ipv6 {
		udp, ttl = key(4, 0xff<<8, unix.IPPROTO_UDP<<8), key(4, 0xff, returnTTL)
		at, whole, group = ipv6Header, []nl.TcU32Key{udp}, key(24, 0xff<<24, 0xff<<24)
		pieces = append(pieces, []nl.TcU32Key{key(4, 0xff<<8, unix.IPPROTO_FRAGMENT<<8), key(at, 0xff<<24, unix.IPPROTO_UDP<<24)})
	} else {
		for bit := uint32(0x2000); bit != 0; bit >>= 1 { // no key can say "not zero"
			pieces = append(pieces, []nl.TcU32Key{key(4, bit, bit), udp})
		}
	}
	switch r.match {
	case anyUDP:
		if lists = append(lists, []nl.TcU32Key{udp}); r.ipv6 {
			lists = append(lists, pieces...)
		}
	case fromDetour:
		lists = append(lists, []nl.TcU32Key{key(0, 0, 0)})
	case returned:
		lists = append(lists, []nl.TcU32Key{ttl, udp})
	case toGroup:
		lists = append(lists, []nl.TcU32Key{group, udp})
	case fragments:
		lists = pieces
	case magic:
		lists = append(lists, append(whole, key(at+udpHeader, all&^(rtpsMagic^rtpxMagic), rtpsMagic&rtpxMagic)))
	case fromPort:
		lists = append(lists, append(whole, key(at, 0xffff<<16, uint32(r.number)<<16)))
	case toPort:
		lists = append(lists, append(whole, key(at, 0xffff, uint32(r.number))))
	}
	return lists
}

func u32Options(r rule) (filters []*nl.RtAttr) {
	for _, keys := range u32Keys(r) {
		options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
		selector := nl.TcU32Sel{Flags: nl.TC_U32_TERMINAL, Nkeys: uint8(len(keys)), Keys: keys}
		options.AddRtAttr(nl.TCA_U32_SEL, selector.Serialize())
		options.AddRtAttr(nl.TCA_U32_CLASSID, r.class())
		const flags = nl.TCA_U32_MARK + 1 // TCA_U32_FLAGS
		options.AddRtAttr(flags, nl.Uint32Attr(nl.TCA_CLS_FLAGS_SKIP_HW))
		if r.indev != "" {
			options.AddRtAttr(nl.TCA_U32_INDEV, nl.ZeroTerminated(r.indev))
		}
		r.addAction(options, nl.TCA_U32_ACT)
		filters = append(filters, options)
	}
	return filters
}
