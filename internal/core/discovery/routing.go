package discovery

import (
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// maxRoutes bounds the routes that one round remembers.
const maxRoutes = 4 * maxPeers

// routing answers one round's questions about this host, and remembers the
// answers. What the kernel will not tell is not reachable.
type routing struct {
	shaped   []int // interface indices
	routes   map[netip.Addr]route
	bound    socketList
	natFlows map[netlink.InetFamily]map[flow]netip.AddrPort
}

type flow struct{ src, dst netip.AddrPort }

func newRouting(interfaces []string) *routing {
	r := &routing{routes: map[netip.Addr]route{}, natFlows: map[netlink.InetFamily]map[flow]netip.AddrPort{}}
	for _, name := range interfaces {
		if link, err := netlink.LinkByName(name); err == nil {
			r.shaped = append(r.shaped, link.Attrs().Index)
		}
	}
	return r
}

func (r *routing) sockets() socketList {
	if r.bound == nil {
		r.bound = readSockets()
	}
	return r.bound
}

func (r *routing) find(addr netip.Addr) (route, bool) {
	via, known := r.routes[addr]
	if !known {
		if via = r.resolve(addr); len(r.routes) < maxRoutes {
			r.routes[addr] = via
		}
	}
	return via, via.reply.IsValid()
}

func (r *routing) resolve(addr netip.Addr) route {
	if !addr.IsMulticast() && !addr.IsLinkLocalUnicast() || addr.Is4() && !addr.IsMulticast() {
		return r.lookup(addr, 0)
	}
	// These addresses exist on every link: prefer one where it is ours.
	var best route
	for _, index := range r.shaped {
		if via := r.lookup(addr, index); via.reply.IsValid() && (via.own || !best.reply.IsValid()) {
			best = via
		}
	}
	return best
}

// lookup asks the kernel for a route, through the given interface unless that is 0.
func (r *routing) lookup(addr netip.Addr, index int) route {
	found, err := netlink.RouteGetWithOptions(addr.AsSlice(), &netlink.RouteGetOptions{OifIndex: index})
	if err != nil || len(found) == 0 || found[0].Type == unix.RTN_BROADCAST {
		return route{}
	}
	via, from := route{index: index, own: found[0].Type == unix.RTN_LOCAL}, toAddr(found[0].Src)
	if index == 0 {
		via.index = found[0].LinkIndex
	}
	if via.own && !addr.IsUnspecified() {
		from = addr
	}
	via.reply, via.shaped = netip.AddrPortFrom(from, 0), slices.Contains(r.shaped, via.index)
	return via
}

// origin consults connection tracking about a datagram that seems to come from
// this host, but from none of its sockets.
func (r *routing) origin(src, dst netip.AddrPort) netip.AddrPort {
	if via, _ := r.find(src.Addr()); !via.own || r.sockets().reads(src) {
		return src
	}
	family := netlink.InetFamily(unix.AF_INET6)
	if src.Addr().Is4() {
		family = unix.AF_INET
	}
	if r.natFlows[family] == nil {
		r.natFlows[family] = translatedFlows(family)
	}
	if inside, ok := r.natFlows[family][flow{src, dst}]; ok {
		return inside
	}
	return src
}

// translatedFlows maps UDP flows, as they leave, to their sources before NAT.
func translatedFlows(family netlink.InetFamily) map[flow]netip.AddrPort {
	origins := map[flow]netip.AddrPort{}
	// An interrupted dump still has entries, and without privilege there are none.
	tracked, _ := netlink.ConntrackTableList(netlink.ConntrackTable, family)
	for _, c := range tracked {
		inside := netip.AddrPortFrom(toAddr(c.Forward.SrcIP), c.Forward.SrcPort)
		outside := netip.AddrPortFrom(toAddr(c.Reverse.DstIP), c.Reverse.DstPort)
		if c.Forward.Protocol == unix.IPPROTO_UDP && inside != outside {
			origins[flow{outside, netip.AddrPortFrom(toAddr(c.Reverse.SrcIP), c.Reverse.SrcPort)}] = inside
		}
	}
	return origins
}

func toAddr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}
