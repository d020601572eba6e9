package detour

import (
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// flowerOptions writes a rule for flower, which sees no payload, and no ports in
// any IP fragment.
func flowerOptions(r rule) []*nl.RtAttr {
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_FLOWER_CLASSID, r.class())
	options.AddRtAttr(nl.TCA_FLOWER_FLAGS, nl.Uint32Attr(nl.TCA_CLS_FLAGS_SKIP_HW))
	options.AddRtAttr(nl.TCA_FLOWER_KEY_ETH_TYPE, nl.BEUint16Attr(r.protocol()))
	options.AddRtAttr(nl.TCA_FLOWER_KEY_IP_PROTO, []byte{unix.IPPROTO_UDP})
	switch r.match {
	case magic:
		return nil
	case fromDetour:
		options.AddRtAttr(nl.TCA_FLOWER_INDEV, nl.ZeroTerminated(r.indev))
	case returned:
		options.AddRtAttr(nl.TCA_FLOWER_KEY_IP_TTL, []byte{returnTTL})
	case toGroup:
		if r.ipv6 {
			prefix := [16]byte{0xff}
			options.AddRtAttr(nl.TCA_FLOWER_KEY_IPV6_DST, prefix[:])
			options.AddRtAttr(nl.TCA_FLOWER_KEY_IPV6_DST_MASK, prefix[:])
		} else {
			options.AddRtAttr(nl.TCA_FLOWER_KEY_IPV4_DST, []byte{0xe0, 0, 0, 0})
			options.AddRtAttr(nl.TCA_FLOWER_KEY_IPV4_DST_MASK, []byte{0xf0, 0, 0, 0})
		}
	case fragments:
		const isFragment = 1 // TCA_FLOWER_KEY_FLAGS_IS_FRAGMENT
		options.AddRtAttr(nl.TCA_FLOWER_KEY_FLAGS, nl.BEUint32Attr(isFragment))
		options.AddRtAttr(nl.TCA_FLOWER_KEY_FLAGS_MASK, nl.BEUint32Attr(isFragment))
	case fromPort:
		options.AddRtAttr(nl.TCA_FLOWER_KEY_UDP_SRC, nl.BEUint16Attr(r.number))
	case toPort:
		options.AddRtAttr(nl.TCA_FLOWER_KEY_UDP_DST, nl.BEUint16Attr(r.number))
	}
	r.addAction(options, nl.TCA_FLOWER_ACT)
	return []*nl.RtAttr{options}
}
