package uplink

import (
	"errors"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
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

// PathMTU implements packet.Port. A connected socket, which sends nothing, knows
// the route's MTU and what routers have reported since.
func (p *Port) PathMTU(addr netip.Addr) int {
	state := p.state.Load()
	family, level, option := unix.AF_INET6, unix.IPPROTO_IPV6, unix.IPV6_MTU
	var to unix.Sockaddr = &unix.SockaddrInet6{Addr: addr.As16()}
	if addr.Unmap().Is4() {
		family, level, option = unix.AF_INET, unix.IPPROTO_IP, unix.IP_MTU
		to = &unix.SockaddrInet4{Addr: addr.As4()}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return state.MTU
	}
	defer unix.Close(fd)
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, state.index) != nil || unix.Connect(fd, to) != nil {
		return state.MTU
	}
	mtu, err := unix.GetsockoptInt(fd, level, option)
	if err != nil {
		return state.MTU
	}
	return min(mtu, state.MTU)
}
