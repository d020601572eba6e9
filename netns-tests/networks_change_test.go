package netnstests

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func awaitLink(n *lab.Network, shaperd *lab.Daemon, what string, is func(status.Link) bool) {
	n.Eventually(patience, "the link to be "+what, func() bool { return is(shaperd.Status().Links[0]) })
}

// awaitPathMTU waits until the daemon cuts to mtu for a host.
func awaitPathMTU(n *lab.Network, shaperd *lab.Daemon, to netip.Addr, mtu int) {
	n.Eventually(patience, fmt.Sprint("an MTU of ", mtu), func() bool {
		return slices.ContainsFunc(shaperd.Status().Destinations, func(d status.Destination) bool {
			return d.Address == to.String() && d.MTU == mtu
		})
	})
}

func TestInterfaceComesLateFlapsAndIsRecreated(t *testing.T) {
	eachStackOnItsOwnHook(t, func(t *testing.T, n *lab.Network, stack lab.Stack, hook string) {
		attached := func(l status.Link) bool { return l.Up && l.Hook == hook }
		absent := func(l status.Link) bool { return !l.Up && l.Hook == "" }
		n.Robot.Unplug()
		shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0, rate: 47.5mbit, mtu: 1280, hook: " + hook + "}]")
		awaitLink(n, shaperd, "absent", absent)
		n.Robot.Plug()
		awaitLink(n, shaperd, "attached", attached)
		f := feedToBase(t, n, stack)
		f.expectShaped(shaperd)
		expectNoFragments(t, n.Robot)

		n.Base.SetLink(lab.Link{DropFragments: true})
		for range 3 {
			n.Robot.Sh("ip link set eth0 down; sleep 0.1; ip link set eth0 up; ip route add default dev eth0")
			n.Air.Sh("sleep 0.1; ip link set dev robot down; sleep 0.1; ip link set dev robot up")
		}
		f.expectShaped(shaperd)

		n.Base.SetLink(lab.Link{Loss: 0.05}) // so that the reader is left with parts of samples
		f.expectShaped(shaperd)
		n.Robot.Unplug()
		awaitLink(n, shaperd, "absent", absent)
		n.Robot.Plug()
		awaitLink(n, shaperd, "attached again", attached)
		n.Base.SetLink(lab.Link{})
		f.expectShaped(shaperd)
	})
}

func TestAddressChanges(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit")
		old := feedToBase(t, n, stack)
		old.expectShaped(shaperd)
		n.Robot.Sh(`echo 1 >/proc/sys/net/ipv4/conf/eth0/promote_secondaries
			ip link set eth0 address 02:00:00:00:00:77; ip address add 192.0.2.77/24 dev eth0`)
		n.Base.Sh("ip neighbour flush dev eth0")
		old.expectShaped(shaperd)

		// DDS nodes keep the address that they started with, so these have to go.
		n.Robot.Sh("ip address delete 192.0.2.1/24 dev eth0")
		old.pub.Kill()
		old.sub.Kill()
		f := feedToBase(t, n, stack)
		n.Base.SetLink(lab.Link{Loss: 0.05})
		f.expectRepaired(shaperd)
		expectNoFragments(t, n.Robot)
	})
}

func TestMTUChangesInMidStream(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit")
		f := feedToBase(t, n, stack)
		for _, mtu := range []int{1000, 4000} {
			n.Base.SetLink(lab.Link{Loss: 0.05}) // so that samples are repaired across the change
			f.expectRepaired(shaperd)
			n.SetMTU(mtu)
			awaitPathMTU(n, shaperd, n.Base.Addr, mtu)
			f.expectShaped(shaperd)
			// What was cut for the old MTU is through by now.
			n.Base.SetLink(lab.Link{DropFragments: true})
			f.expectShaped(shaperd)
		}
	})
}

func TestRouteMTUIsObeyed(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		n.Robot.Sh("ip route add 192.0.2.2 dev eth0 mtu 1100")
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit")
		capture := n.Robot.CaptureHeaders()
		feedToBase(t, n, stack).expectShaped(shaperd)
		expectNoFragments(t, n.Robot)
		longest := 0
		for _, p := range capture.Packets() {
			if p.Dst.Addr() == n.Base.Addr {
				longest = max(longest, p.WireBytes-14)
			}
		}
		if longest > 1100 || longest < 900 {
			t.Errorf("the longest packet has %d bytes, want nearly 1100", longest)
		}
	})
}

func TestPathMTUIsLearntFromARouter(t *testing.T) {
	for family, address := range map[string]func(*lab.Host) netip.Addr{
		"ipv4": func(h *lab.Host) netip.Addr { return h.Addr },
		"ipv6": func(h *lab.Host) netip.Addr { return h.Addr6 },
	} {
		t.Run(family, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				office := routeThrough(n, n.Base, n.Robot)
				n.Base.Sh("ip link set eth1 mtu 1300")
				shaperd := n.Robot.Shaperd("--rate", "47.5mbit")
				near, far := address(n.Robot), address(office)
				f := startFeed(t, n.Robot, unicastNode(stack, near, far), office, unicastNode(stack, far, near))
				awaitPathMTU(n, shaperd, far, 1300)
				f.expectShaped(shaperd)

				time.Sleep(quiet) // what was cut before the router spoke leaves in IP fragments
				f.expectFlowing()
				office.Sh(`nft 'table netdev f { chain c { type filter hook ingress device eth1 priority 0
					ip frag-off & 0x3fff != 0 drop; exthdr frag exists drop; }; }'`)
				f.expectShaped(shaperd)
			})
		})
	}
}
