package netnstests

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

var feedTopic = lab.Topic{Name: "rt/feed", Size: 100_000, Hz: 15, Reliable: true, KeepAll: true}

// A feed is an endless KEEP_ALL stream of samples that have to be cut.
type feed struct {
	t        *testing.T
	pub, sub *lab.Peer
}

// startFeed connects two nodes, which need no topics yet, and starts writing.
func startFeed(t *testing.T, from *lab.Host, writer lab.Node, to *lab.Host, reader lab.Node) feed {
	t.Helper()
	writer.Pub, reader.Sub = []lab.Topic{feedTopic}, []lab.Topic{feedTopic}
	f := feed{t, from.Peer(writer), to.Peer(reader)}
	lab.Connect(f.pub, f.sub)
	f.pub.Write(feedTopic, lab.Forever)
	return f
}

func feedToBase(t *testing.T, n *lab.Network, stack lab.Stack) feed {
	t.Helper()
	return startFeed(t, n.Robot, lab.Node{Stack: stack}, n.Base, lab.Node{Stack: stack})
}

// expectFlowing fails unless all that was written so far arrives, and some more.
func (f feed) expectFlowing() {
	f.t.Helper()
	want := len(f.pub.Writes(feedTopic)) + 6
	if got := f.sub.Await(feedTopic, want, patience); len(got) < want || !got.Are(1, len(got)) {
		f.t.Fatalf("received %v, want 1-%d or more", got, want)
	}
}

// expectShaped is expectFlowing, and also fails unless the daemon carried them.
func (f feed) expectShaped(shaperd *lab.Daemon) {
	f.t.Helper()
	before := shaperd.Topic(feedTopic).SentSamples
	if !lab.Within(patience, func() bool { return shaperd.Topic(feedTopic).SentSamples >= before+3 }) {
		f.t.Fatalf("the daemon sends no samples: %+v", shaperd.Status())
	}
	f.expectFlowing()
}

// expectRepaired is expectShaped on a link that loses packets.
func (f feed) expectRepaired(shaperd *lab.Daemon) {
	f.t.Helper()
	before := shaperd.Topic(feedTopic).RepairPackets
	if !lab.Within(patience, func() bool { return shaperd.Topic(feedTopic).RepairPackets > before }) {
		f.t.Error("the daemon repaired nothing")
	}
	f.expectShaped(shaperd)
}

// eachStackOnItsOwnHook covers both stacks and both hooks in half the time of eachHook.
func eachStackOnItsOwnHook(t *testing.T, test func(t *testing.T, n *lab.Network, stack lab.Stack, hook string)) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		test(t, n, stack, map[lab.Stack]string{lab.Cyclone: "tcx", lab.FastDDS: "clsact"}[stack])
	})
}

func expectNoFragments(t *testing.T, h *lab.Host) {
	t.Helper()
	if count := h.Fragments(); count != 0 {
		t.Errorf("%s sent %d IP fragments", h.Name, count)
	}
}

// The addresses on the cable that plugSide lays.
var (
	sideNear, sideNear6 = netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8:1::1")
	sideFar, sideFar6   = netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("2001:db8:1::2")
)

// plugSide joins two hosts by a cable of their own, called eth1 at both ends.
func plugSide(near, far *lab.Host) {
	near.Sh("ip link add eth1 type veth peer eth1 netns " + far.Netns)
	const setUp = "ip address add %s/24 dev eth1; ip address add %s/64 dev eth1 nodad; ip link set eth1 up"
	near.Sh(fmt.Sprintf(setUp, sideNear, sideNear6))
	far.Sh(fmt.Sprintf(setUp, sideFar, sideFar6))
	near.AwaitLink("eth1")
	far.AwaitLink("eth1")
}

// routeThrough makes a namespace that reaches the other hosts by way of router.
func routeThrough(n *lab.Network, router, other *lab.Host) *lab.Host {
	h := n.Namespace("behind")
	h.Addr, h.Addr6 = sideFar, sideFar6
	plugSide(router, h)
	router.Sh("echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")
	h.Sh(fmt.Sprintf("ip route add default via %s; ip route add default via %s", sideNear, sideNear6))
	other.Sh(fmt.Sprintf("ip route add %s via %s; ip route add %s via %s", sideFar, router.Addr, sideFar6, router.Addr6))
	return h
}

// unicastNode returns a node at one address that looks for its peer at another.
func unicastNode(stack lab.Stack, own, peer netip.Addr) lab.Node {
	return lab.Node{Stack: stack, IPv6: own.Is6(), Address: own, Peers: []netip.Addr{peer}}
}

func TestIPv6IsCutAndRepaired(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		n.SetMTU(1280)
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit")
		node := lab.Node{Stack: stack, IPv6: true}
		f := startFeed(t, n.Robot, node, n.Base, node)
		n.Base.SetLink(lab.Link{Loss: 0.05, DropFragments: true})
		f.expectRepaired(shaperd)
		expectNoFragments(t, n.Robot)
		for _, s := range shaperd.Topic(feedTopic).Subscribers {
			if !netip.MustParseAddr(s.Address).Is6() {
				t.Errorf("data went to %s", s.Address)
			}
		}
	})
}

func TestTwoInterfacesAreShapedEachToItsOwnMTU(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		arm := n.Namespace("arm")
		plugSide(n.Robot, arm)
		arm.Sh(`ip link set eth1 mtu 1000
			nft 'table netdev f { chain c { type filter hook ingress device eth1 priority 0; ip frag-off & 0x3fff != 0 drop; }; }'`)
		n.Robot.Sh("ip link set eth1 mtu 1000")
		shaperd := n.Robot.ShaperdConfig(`interfaces:
  - {name: eth0, rate: 47.5mbit, hook: tcx}
  - {name: eth1, rate: 30mbit, hook: clsact}`)
		toBase := startFeed(t, n.Robot, unicastNode(stack, n.Robot.Addr, n.Base.Addr), n.Base, unicastNode(stack, n.Base.Addr, n.Robot.Addr))
		writer, reader := unicastNode(stack, sideNear, sideFar), unicastNode(stack, sideFar, sideNear)
		writer.Domain, reader.Domain = 1, 1
		toArm := startFeed(t, n.Robot, writer, arm, reader)
		n.Base.SetLink(lab.Link{Loss: 0.05})
		toBase.expectRepaired(shaperd)
		toArm.expectFlowing()

		expectNoFragments(t, n.Robot)
		links := shaperd.Status().Links
		for i, mtu := range []int{1500, 1000} {
			if l := links[i]; l.MTU != mtu || l.SentSamples < 6 || l.SentBytes/l.SentPackets < uint64(mtu/2) {
				t.Errorf("want samples in packets of up to %d bytes: %+v", mtu, l)
			}
		}
	})
}

// Fast DDS sends each sample to all of a reader's addresses. With loss on both
// ways, the reader has to complete samples from a mix of the two.
func TestReaderOnTwoLinksGetsNothingCorrupt(t *testing.T) {
	n := lab.Test(t)
	plugSide(n.Robot, n.Base)
	shaperd := n.Robot.Shaperd("--rate", "47.5mbit")
	f := feedToBase(t, n, lab.FastDDS)
	n.Base.Sh("echo 1 >/proc/sys/net/ipv4/ipfrag_time") // or broken datagrams fill the kernel's queue for 30 s
	n.Base.SetLink(lab.Link{Loss: 0.01})
	n.Base.Sh(`nft 'table netdev side { counter seen { }
		chain c { type filter hook ingress device eth1 priority 0; counter name seen; numgen random mod 100 < 2 drop; }; }'`)
	for range 4 {
		f.expectShaped(shaperd)
	}
	if _, bytes := n.Base.Counter("side", "seen"); bytes < 10*uint64(feedTopic.Size) {
		t.Errorf("only %d bytes took the second link, so the scenario shows nothing", bytes)
	}
}
