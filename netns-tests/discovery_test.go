package netnstests

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// namingLimit is how long a daemon on a running robot may take to know its nodes.
const namingLimit = 5 * time.Second

// A best-effort reader sends nothing, so only discovery can tell of it.
var silentScan = lab.Topic{Name: "rt/scan", Size: 200, Hz: 20}

// rareAnnouncements keeps Cyclone's periodic SPDP from doing the daemon's work.
const rareAnnouncements = "<Discovery><LeaseDuration>60s</LeaseDuration></Discovery>"

// runningPair starts two nodes like the given ones, with the topics flowing.
func runningPair(robot, base *lab.Host, from, to lab.Node, topics ...lab.Topic) (pub, sub *lab.Peer) {
	from.Pub, to.Sub = topics, topics
	pub, sub = robot.Peer(from), base.Peer(to)
	lab.Connect(pub, sub)
	for _, topic := range topics {
		pub.Write(topic, lab.Forever)
	}
	time.Sleep(time.Second) // for the last of their own discovery
	return pub, sub
}

// knownReaders returns how many hosts the daemon knows to subscribe, or -1.
func knownReaders(d *lab.Daemon, topic lab.Topic) int {
	client := poll.NewLocal(d.Socket)
	defer client.Close()
	count, err := client.Active(context.Background(), topic.Name)
	if err != nil {
		return -1
	}
	return count
}

// expectKnown fails unless the daemon soon names the topics and knows their readers.
func expectKnown(t *testing.T, n *lab.Network, d *lab.Daemon, readers int, topics ...lab.Topic) {
	t.Helper()
	began := time.Now()
	for _, topic := range topics {
		n.Eventually(namingLimit-time.Since(began), "the daemon to learn of "+topic.Name, func() bool {
			return d.Topic(topic).Writers > 0 && knownReaders(d, topic) == readers
		})
		if got := d.Topic(topic); got.Reliable != topic.Reliable || got.Type == "" {
			t.Errorf("%s: reliable %v, type %q; want reliable %v and a type", topic.Name, got.Reliable, got.Type, topic.Reliable)
		}
	}
	t.Logf("known after %v", time.Since(began).Round(time.Millisecond))
}

// expectUndisturbed fails if the nodes have lost their one match, or logged anything.
func expectUndisturbed(t *testing.T, topic lab.Topic, peers ...*lab.Peer) {
	t.Helper()
	for _, peer := range peers {
		if now, lost := peer.Matched(topic); now != 1 || lost != 0 || peer.Stderr() != "" {
			t.Errorf("a node was disturbed: %d matches, %d lost, log %q", now, lost, peer.Stderr())
		}
	}
}

// askingPackets returns when the daemon's own participant sent on the cable.
func askingPackets(c *lab.Capture) (times []time.Time) {
	for _, p := range c.Packets() {
		if m, err := rtps.Parse(p.Payload); err == nil && bytes.Contains(m.Prefix[:], []byte("shpd")) {
			times = append(times, p.Time)
		}
	}
	return times
}

func TestLateStartLearnsRunningNodes(t *testing.T) {
	t.Parallel()
	for name, adjust := range map[string]func(node *lab.Node, peer *lab.Host){
		"multicast":     func(*lab.Node, *lab.Host) {},
		"unicast-peers": func(node *lab.Node, peer *lab.Host) { node.Domain, node.Peers = 7, []netip.Addr{peer.Addr} },
		// The stacks' IPv6 groups differ, so they find each other only as peers.
		"ipv6": func(node *lab.Node, peer *lab.Host) { node.IPv6, node.Peers = true, []netip.Addr{peer.Addr6} },
	} {
		t.Run(name, func(t *testing.T) {
			lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
				writer, reader := lab.Node{Stack: from, CycloneXML: rareAnnouncements}, lab.Node{Stack: to, CycloneXML: rareAnnouncements}
				adjust(&writer, n.Base)
				adjust(&reader, n.Robot)
				pub, sub := runningPair(n.Robot, n.Base, writer, reader, silentScan)
				expectKnown(t, n, n.Robot.Shaperd(), 1, silentScan)
				expectUndisturbed(t, silentScan, pub, sub)
			})
		})
	}
}

func TestLateStartKeepsDomainsApart(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		near, far := lab.Node{Stack: stack, Domain: 3}, lab.Node{Stack: stack, Domain: 42}
		runningPair(n.Robot, n.Base, near, near, silentScan)
		// This reader of the scan is in the domain that has no writer of it.
		other := n.AddHost("other")
		far.Sub = []lab.Topic{silentScan}
		other.Peer(far)
		far.Sub = nil
		runningPair(n.Robot, other, far, far, lab.Odometry)
		d := n.Robot.Shaperd()
		expectKnown(t, n, d, 1, lab.Odometry, silentScan)
		time.Sleep(time.Second)
		if got := knownReaders(d, silentScan); got != 1 {
			t.Errorf("the scan has %d subscribers, want the 1 in its domain", got)
		}
	})
}

func TestLateStartFindsTheReadersOfAGroup(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		node := lab.Node{Stack: stack, Multicast: true, CycloneXML: rareAnnouncements}
		pub, _ := runningPair(n.Robot, n.Base, node, node, silentScan)
		node.Sub = []lab.Topic{silentScan}
		n.AddHost("other").Peer(node)
		n.Eventually(10*time.Second, "the second match", func() bool { now, _ := pub.Matched(silentScan); return now == 2 })
		time.Sleep(time.Second)
		d := n.Robot.Shaperd()
		expectKnown(t, n, d, 2, silentScan)
		toGroup := func(s status.Subscriber) bool { return strings.HasPrefix(s.Address, "239.") }
		n.Eventually(namingLimit, "the writer to be seen using multicast", func() bool {
			return slices.ContainsFunc(d.Topic(silentScan).Subscribers, toGroup)
		})
	})
}

func TestLateStartFetchesALongHistoryOverALossyLink(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		// Names this long, in messages this small, make Cyclone fragment SEDP.
		node := lab.Node{Stack: stack, CycloneXML: "<General><FragmentSize>200B</FragmentSize><MaxMessageSize>400B</MaxMessageSize></General>"}
		topics := make([]lab.Topic, 12)
		for i := range topics {
			topics[i] = lab.Topic{Name: fmt.Sprintf("rt/%s/t%d", strings.Repeat("long", 50), i), Size: 100, Hz: 10}
		}
		runningPair(n.Robot, n.Base, node, node, topics...)
		n.Base.SetLink(lab.Link{Loss: 0.15})
		expectKnown(t, n, n.Robot.Shaperd(), 1, topics...)
	})
}

func TestLateStartReachesAContainerBehindNAT(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		box := n.Namespace("box")
		n.Robot.Sh(`ip link add inside type veth peer eth0 netns ` + box.Netns + `
			ip addr add 198.51.100.1/24 dev inside; ip link set inside up; sysctl -qw net.ipv4.ip_forward=1
			ethtool -K inside tx off`)
		box.Sh(`ip addr add 198.51.100.2/24 dev eth0; ip link set eth0 up; ip route add default via 198.51.100.1
			ethtool -K eth0 tx off`)
		box.AwaitLink("eth0")
		// DDS states its own address, so the way back has to be routed.
		n.Base.Sh("ip route add 198.51.100.0/24 via " + n.Robot.Addr.String())
		n.Robot.Sh(`nft 'table ip nat { chain out { type nat hook postrouting priority 100; oif eth0 masquerade; }; }'`)
		inside := netip.MustParseAddr("198.51.100.2")
		runningPair(box, n.Base,
			lab.Node{Stack: stack, Peers: []netip.Addr{n.Base.Addr}, Address: inside, CycloneXML: rareAnnouncements},
			lab.Node{Stack: stack, Peers: []netip.Addr{inside}, CycloneXML: rareAnnouncements}, silentScan)
		expectKnown(t, n, n.Robot.Shaperd(), 1, silentScan)
	})
}

func TestAskingEndsAndIsWellFormed(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		node := lab.Node{Stack: stack}
		runningPair(n.Robot, n.Base, node, node, silentScan, lab.Odometry)
		capture := n.Robot.Capture()
		expectKnown(t, n, n.Robot.Shaperd(), 1, silentScan, lab.Odometry)
		time.Sleep(7 * time.Second)
		if sockets := n.Robot.Run("ss", "-Hlun", "sport", "=", ":7390"); sockets != "" {
			t.Errorf("the daemon still holds its port: %s", sockets)
		}
		asked := askingPackets(capture)
		if len(asked) == 0 || time.Since(asked[len(asked)-1]) < 4*time.Second {
			t.Errorf("asked at %v; want some packets and then silence", asked)
		}
		if faults := capture.Faults(); len(faults) > 0 {
			t.Errorf("tshark finds faults:\n%s", strings.Join(faults, "\n"))
		}
	})
}

func TestNodesThatStartLaterAreNotAsked(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		d, capture, node := n.Robot.Shaperd(), n.Robot.Capture(), lab.Node{Stack: stack}
		_, sub := runningPair(n.Robot, n.Base, node, node, silentScan)
		expectKnown(t, n, d, 1, silentScan)
		time.Sleep(2 * time.Second)
		if asked := askingPackets(capture); len(asked) > 0 {
			t.Errorf("%d packets of asking, though discovery was seen whole", len(asked))
		}
		sub.Close()
		n.Eventually(2*time.Second, "the reader's goodbye to count", func() bool { return knownReaders(d, silentScan) == 0 })
	})
}

func TestAReaderExpiresInAnOutageAndReturns(t *testing.T) {
	n := lab.Test(t)
	node := lab.Node{Stack: lab.Cyclone, CycloneXML: "<Discovery><LeaseDuration>2s</LeaseDuration></Discovery>"}
	runningPair(n.Robot, n.Base, node, node, silentScan)
	d := n.Robot.Shaperd()
	expectKnown(t, n, d, 1, silentScan)
	n.Base.SetLink(lab.Link{Loss: 1})
	n.Eventually(8*time.Second, "the lease to run out", func() bool { return knownReaders(d, silentScan) == 0 })
	n.Base.SetLink(lab.Link{})
	expectKnown(t, n, d, 1, silentScan)
}

func TestLateStartLearnsTheReaderOfAWriterThatWasQuiet(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		rare := lab.Topic{Name: "rt/rare", Size: 200, Hz: 20}
		pub := n.Robot.Peer(lab.Node{Stack: stack, Pub: []lab.Topic{silentScan, rare}, CycloneXML: rareAnnouncements})
		lab.Connect(pub, n.Base.Peer(lab.Node{Stack: stack, Sub: []lab.Topic{silentScan}, CycloneXML: rareAnnouncements}),
			n.AddHost("other").Peer(lab.Node{Stack: stack, Sub: []lab.Topic{rare}, CycloneXML: rareAnnouncements}))
		pub.Write(silentScan, lab.Forever)
		time.Sleep(5 * time.Second) // past the announcements that follow a start
		d := n.Robot.Shaperd()
		expectKnown(t, n, d, 1, silentScan)
		// It has its name by now, so only its destination is new.
		pub.Write(rare, lab.Forever)
		expectKnown(t, n, d, 1, rare)
	})
}
