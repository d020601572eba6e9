package netnstests

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// serverLimit is namingLimit where a client's next announcement has to show the server.
const serverLimit = 15 * time.Second

var loopback = netip.MustParseAddr("127.0.0.1")

// serverPrefix is that of the server at a position in ROS_DISCOVERY_SERVER.
func serverPrefix(id int) string { return fmt.Sprintf("44.53.%02x.5f.45.50.52.4f.53.49.4d.41", id) }

func locatorXML(at netip.AddrPort) string {
	return fmt.Sprintf("<metatrafficUnicastLocatorList><locator><udpv4><address>%s</address><port>%d</port></udpv4></locator></metatrafficUnicastLocatorList>", at.Addr(), at.Port())
}

// discoveryServer describes a Fast DDS Discovery Server.
func discoveryServer(id int, at netip.AddrPort) lab.Node { return linkedServer(id, at, "") }

// linkedServer is discoveryServer, with the servers that it connects to.
func linkedServer(id int, at netip.AddrPort, others string) lab.Node {
	return lab.Node{Stack: lab.FastDDS, Sub: []lab.Topic{{Name: "unused"}}, Env: []string{"ROS_DISCOVERY_SERVER=" + others}, FastDDSXML: fmt.Sprintf(
		`<participant profile_name="server" is_default_profile="true"><rtps><prefix>%s</prefix><builtin>
		<discovery_config><discoveryProtocol>SERVER</discoveryProtocol></discovery_config>%s</builtin></rtps></participant>`,
		serverPrefix(id), locatorXML(at))}
}

func serverClient(name, servers string) lab.Node {
	return lab.Node{Stack: lab.FastDDS, Name: name, Env: []string{"ROS_DISCOVERY_SERVER=" + servers}}
}

// A serverLayout starts servers, and returns ROS_DISCOVERY_SERVER for the robot and the base.
type serverLayout func(n *lab.Network) (robot, base string)

func serverOnRobot(port uint16) serverLayout {
	return func(n *lab.Network) (string, string) {
		n.Robot.Peer(discoveryServer(0, netip.AddrPortFrom(n.Robot.Addr, port)))
		return netip.AddrPortFrom(loopback, port).String(), netip.AddrPortFrom(n.Robot.Addr, port).String()
	}
}

func serverOn(h *lab.Host, port uint16) (robot, base string) {
	at := netip.AddrPortFrom(h.Addr, port)
	h.Peer(discoveryServer(0, at))
	return at.String(), at.String()
}

var serverLayouts = map[string]serverLayout{
	"on-the-robot":              serverOnRobot(11811),
	"on-the-robot-another-port": serverOnRobot(14520),
	"on-the-base":               func(n *lab.Network) (string, string) { return serverOn(n.Base, 11811) },
	"on-a-third-host":           func(n *lab.Network) (string, string) { return serverOn(n.AddHost("server"), 14520) },
	// Nothing of the robot's own server crosses the link.
	"loopback-only-and-on-the-base": func(n *lab.Network) (string, string) {
		own, far := discoveryServer(0, netip.AddrPortFrom(loopback, 14520)), netip.AddrPortFrom(n.Base.Addr, 11888)
		own.Address = loopback
		n.Robot.Peer(own)
		n.Base.Peer(discoveryServer(1, far))
		return "127.0.0.1:14520;" + far.String(), ";" + far.String()
	},
	// The robot's nodes know only a server on its loopback address, which connects to the base's.
	"linked": func(n *lab.Network) (string, string) {
		far := ";" + netip.AddrPortFrom(n.Base.Addr, 11888).String()
		n.Base.Peer(discoveryServer(1, netip.AddrPortFrom(n.Base.Addr, 11888)))
		n.Robot.Peer(linkedServer(0, netip.AddrPortFrom(netip.IPv4Unspecified(), 14520), far))
		return "127.0.0.1:14520", far
	},
	// Both hosts reach it by a cable, so none of discovery crosses the link.
	"beyond-another-interface": func(n *lab.Network) (string, string) {
		box := n.Namespace("box")
		for i, h := range []*lab.Host{n.Robot, n.Base} {
			h.Sh(fmt.Sprintf(`ip link add cable type veth peer to%[1]d netns %[2]s; ip link set cable up; ethtool -K cable tx off`, i, box.Netns))
			box.Sh(fmt.Sprintf(`ip link set to%[1]d up; ethtool -K to%[1]d tx off; ip addr add 198.51.100.9 dev to%[1]d; ip route add %[2]s dev to%[1]d`, i, h.Addr))
			h.Sh("ip route add 198.51.100.9 dev cable src " + h.Addr.String())
			box.AwaitLink(fmt.Sprint("to", i))
		}
		box.Peer(discoveryServer(0, netip.MustParseAddrPort("198.51.100.9:14520")))
		return "198.51.100.9:14520", "198.51.100.9:14520"
	},
}

// countAskingPort returns a count of the datagrams from or to the daemon's participant.
func countAskingPort(h *lab.Host) func() uint64 {
	h.Run("nft", `table netdev asking {
		counter seen { }
		chain arriving { type filter hook ingress device lo priority 0; udp sport 7390 counter name seen; udp dport 7390 counter name seen; }
	}`)
	for _, device := range []string{"eth0", "cable"} {
		h.Try("nft", fmt.Sprintf(`table netdev asking {
			chain %[1]s { type filter hook ingress device %[1]s priority 0; udp dport 7390 counter name seen; }
		}`, device))
	}
	return func() uint64 { packets, _ := h.Counter("asking", "seen"); return packets }
}

// expectNodes fails unless the daemon soon shows who writes a topic and who reads it.
func expectNodes(n *lab.Network, d *lab.Daemon, topic lab.Topic, writer, reader string) {
	n.Eventually(serverLimit, "the daemon to name "+writer+" and "+reader, func() bool {
		got := d.Topic(topic)
		return slices.Equal(got.Nodes, []string{writer}) && len(got.Subscribers) == 1 && slices.Equal(got.Subscribers[0].Nodes, []string{reader})
	})
}

func TestLateStartLearnsFromADiscoveryServer(t *testing.T) {
	t.Parallel()
	for name, layout := range serverLayouts {
		t.Run(name, func(t *testing.T) {
			n := lab.Test(t)
			robot, base := layout(n)
			view := lab.Topic{Name: "rt/view", Size: 200, Hz: 20}
			pub, sub := runningPair(n.Robot, n.Base, serverClient("/driver", robot), serverClient("/rviz", base), silentScan, view)
			answers := countAskingPort(n.Robot)
			d := n.Robot.ShaperdConfig(pollConfig + "topics: [{match: /scan, every_nth: 4}, {match: /view, polled: true}]\n")
			began := time.Now()
			n.Eventually(serverLimit, "the names", func() bool { return d.Topic(view).Writers == 1 && knownReaders(d, silentScan) == 1 })
			t.Logf("known after %v", time.Since(began).Round(time.Millisecond))

			if answers() == 0 {
				t.Error("the server's answers were not counted")
			}
			polled, thinned := len(sub.Settle(view, quiet)), len(sub.Samples(silentScan))
			pollFrom(n, n.Base, "set", "/view", "3")
			expectCount(t, sub, view, polled+3)
			if got := sub.Await(silentScan, thinned+5, patience)[thinned+1:]; got[3].Seq-got[0].Seq != 12 {
				t.Errorf("received %v, want every fourth", got)
			}
			expectNodes(n, d, silentScan, "/driver", "/rviz")
			// A server announces itself to each client that it has every 3 s.
			n.Eventually(patience, "the server and the nodes to forget the daemon", func() bool {
				before := answers()
				return !lab.Within(3500*time.Millisecond, func() bool { return answers() != before })
			})
			expectUndisturbed(t, silentScan, pub, sub)
		})
	}
}

func TestADiscoveryServerIsLeftAloneUnlessNeeded(t *testing.T) {
	n := lab.Test(t)
	d, asked := n.Robot.Shaperd(), countAskingPort(n.Robot)
	robot, base := serverOnRobot(11811)(n)
	// The server tells the base of this reader too, which makes it no subscriber.
	local := serverClient("", robot)
	local.Sub = []lab.Topic{silentScan}
	runningPair(n.Robot, n.Base, serverClient("", robot), serverClient("", base), silentScan)
	n.Robot.Peer(local)
	expectKnown(t, n, d, 1, silentScan)
	time.Sleep(2 * time.Second)
	if asked() != 0 || knownReaders(d, silentScan) != 1 {
		t.Errorf("%d packets of asking, though discovery was seen whole; %d subscribers", asked(), knownReaders(d, silentScan))
	}
	d.Stop()
	d = n.Robot.ShaperdConfig(plainConfig + "discovery: {ask: false}\n")
	if time.Sleep(time.Second); asked() != 0 || d.Topic(silentScan).Writers != 0 {
		t.Errorf("%d packets of asking with ask: false; the topic is %+v", asked(), d.Topic(silentScan))
	}
	d.WriteConfig(plainConfig)
	d.CLI("reload")
	expectKnown(t, n, d, 1, silentScan)
}

func TestNodesThatJoinAServerLaterAreNamed(t *testing.T) {
	n := lab.Test(t)
	d := n.Robot.Shaperd()
	robot, base := serverOn(n.AddHost("server"), 11811)
	pub, sub := runningPair(n.Robot, n.Base, serverClient("/driver", robot), serverClient("/rviz", base), silentScan)
	expectNodes(n, d, silentScan, "/driver", "/rviz")
	expectUndisturbed(t, silentScan, pub, sub)
}
