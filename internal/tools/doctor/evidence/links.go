package evidence

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
)

// discoveryGroup4 and discoveryGroup6 are where DDS nodes announce themselves.
var discoveryGroup4, discoveryGroup6 = netip.MustParseAddr("239.255.0.1"), netip.MustParseAddr("ff02::ffff:239.255.0.1")

const privatePrefix = "shp-" // of the devices that shaperd makes

var tunnelTypes = []string{"wireguard", "tuntap", "ovpn", "ovpn-dco", "vxlan", "geneve", "gre", "gretap", "ip6gre", "ip6gretap",
	"ipip", "sit", "ip6tnl", "vti", "vti6", "xfrm"}

// A link is an Interface as the kernel describes it.
type link struct {
	Interface
	index  int
	addrs  []netip.Addr
	groups []netip.Addr // of discovery, that it has joined
}

func readLinks() ([]link, error) {
	all, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	// Without routes, addresses or groups, less is known of each.
	routes, _ := netlink.RouteList(nil, netlink.FAMILY_ALL)
	addrs, _ := netlink.AddrList(nil, netlink.FAMILY_ALL)
	groups := joinedGroups()
	links := describeLinks(all, routes)
	for i := range links {
		l := &links[i]
		for _, a := range addrs {
			if addr, ok := netip.AddrFromSlice(a.IP); ok && a.LinkIndex == l.index {
				l.addrs = append(l.addrs, addr.Unmap())
			}
		}
		l.groups = groups[l.index]
		l.Joined = len(l.groups) > 0
	}
	return links, nil
}

func describeLinks(all []netlink.Link, routes []netlink.Route) (links []link) {
	byIndex := map[int]netlink.Link{}
	for _, l := range all {
		byIndex[l.Attrs().Index] = l
	}
	for _, l := range all {
		a := l.Attrs()
		if a.Flags&net.FlagLoopback != 0 || strings.HasPrefix(a.Name, privatePrefix) {
			continue
		}
		out := link{Interface: Interface{Name: a.Name, Up: a.Flags&net.FlagUp != 0, MTU: a.MTU}, index: a.Index}
		out.Attached = slices.ContainsFunc(all, func(o netlink.Link) bool { return o.Attrs().Name == privatePrefix+a.Name })
		// The parent of a veth is its other end, and that of a container's macvlan is in another namespace.
		if parent := byIndex[a.ParentIndex]; parent != nil && l.Type() != "veth" && a.NetNsID < 0 {
			out.Parent = parent.Attrs().Name
		}
		if l.Type() == "vlan" {
			out.Kind = VLAN
		} else if slices.Contains(tunnelTypes, l.Type()) {
			out.Kind = Tunnel
		}
		master := byIndex[a.MasterIndex]
		switch {
		case l.Type() == "bridge":
			// Its ports stand for it, unless they all lead to guests and it still has a way out.
			out.Inner = slices.ContainsFunc(all, func(port netlink.Link) bool { return port.Attrs().MasterIndex == a.Index && !leadsToGuest(port) }) ||
				!slices.ContainsFunc(routes, func(r netlink.Route) bool { return r.LinkIndex == a.Index && r.Gw != nil })
		case master != nil:
			out.Inner = master.Type() == "bond" || master.Type() == "bridge" && leadsToGuest(l)
		}
		links = append(links, out)
	}
	return links
}

// leadsToGuest reports whether a bridge's port is of the kind that containers and virtual machines have.
func leadsToGuest(port netlink.Link) bool { return port.Type() == "veth" || port.Type() == "tuntap" }

// joinedGroups returns the groups of discovery that each interface has joined.
func joinedGroups() map[int][]netip.Addr {
	groups := map[int][]netip.Addr{}
	for file, group := range map[string]netip.Addr{"igmp": discoveryGroup4, "igmp6": discoveryGroup6} {
		spelt := fmt.Sprintf("%x", group.AsSlice())
		if group.Is4() {
			spelt = fmt.Sprintf("%08X", binary.NativeEndian.Uint32(group.AsSlice()))
		}
		text, _ := os.ReadFile("/proc/net/" + file) // a kernel without it has no groups
		index := 0
		for line := range strings.Lines(string(text)) {
			// In igmp an interface's groups follow it, indented.
			if !strings.HasPrefix(line, "\t") {
				_, _ = fmt.Sscan(line, &index)
			}
			if strings.Contains(line, spelt) {
				groups[index] = append(groups[index], group)
			}
		}
	}
	return groups
}
