package uplink

import (
	"errors"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/sockopt"
)

// neighbours lists the addresses of the interfaces that are up, but for one.
func neighbours(nl *netlink.Handle, except int) ([]netip.Prefix, error) {
	links, linkErr := dump(nl.LinkList)
	addrs, addrErr := dump(func() ([]netlink.Addr, error) { return nl.AddrList(nil, netlink.FAMILY_ALL) })
	if err := errors.Join(linkErr, addrErr); err != nil {
		return nil, err
	}
	up := make(map[int]bool)
	for _, l := range links {
		up[l.Attrs().Index] = l.Attrs().Flags&net.FlagUp != 0
	}
	prefixes := []netip.Prefix{}
	for _, a := range addrs {
		if addr, ok := netip.AddrFromSlice(a.IP); ok && up[a.LinkIndex] && a.LinkIndex != except {
			ones, _ := a.Mask.Size()
			prefixes = append(prefixes, netip.PrefixFrom(addr.Unmap(), ones))
		}
	}
	return prefixes, nil
}

// Link implements packet.Port.
func (p *Port) Link() packet.Link { return p.state.Load().Link }

// PathMTU implements packet.Port.
func (p *Port) PathMTU(addr netip.Addr) int {
	state := p.state.Load()
	if mtu, ok := sockopt.PathMTU(addr, 0, state.index); ok {
		return min(mtu, state.MTU)
	}
	return state.MTU
}
