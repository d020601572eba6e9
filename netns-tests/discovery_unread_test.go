package netnstests

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// readOnTheRobot starts a writer of the topics with two readers beside it, which
// makes it use multicast.
func readOnTheRobot(n *lab.Network, node lab.Node, topics ...lab.Topic) (pub *lab.Peer, subs []*lab.Peer) {
	writer, reader := node, node
	writer.Pub, reader.Sub, reader.Multicast = topics, topics, true
	pub, subs = n.Robot.Peer(writer), []*lab.Peer{n.Robot.Peer(reader), n.Robot.Peer(reader)}
	lab.Connect(pub, subs...)
	return pub, subs
}

// sentFor writes samples until the robot's readers have them, and returns the
// bytes that left the robot, as a share of theirs.
func sentFor(n *lab.Network, pub *lab.Peer, subs []*lab.Peer, topic lab.Topic, count int) float64 {
	before, total := n.Robot.Wire(), len(pub.Writes(topic))+count
	pub.Write(topic, count)
	for _, sub := range subs {
		sub.Expect(topic, total, patience)
	}
	time.Sleep(100 * time.Millisecond)
	return float64(n.Robot.Wire().Since(before).SentBytes) / float64(count*topic.Size)
}

// awaitUnread writes until the daemon drops a sample.
func awaitUnread(n *lab.Network, d *lab.Daemon, pub *lab.Peer, subs []*lab.Peer, topic lab.Topic) {
	n.Eventually(patience, "the daemon to be sure that nobody reads "+topic.Name, func() bool {
		sentFor(n, pub, subs, topic, 1)
		return d.Topic(topic).Drops.Unread > 0
	})
}

func TestUnreadMulticastStaysOffTheLink(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		cloud := lab.Topic{Name: "rt/cloud", Size: 50_000, Hz: 20, Reliable: true, Depth: 10}
		grid := lab.Topic{Name: "rt/map", Size: 50_000, Hz: 20, Reliable: true, TransientLocal: true}
		d := n.Robot.ShaperdConfig(plainConfig)
		n.Base.Subscriber(stack, lab.Odometry) // a bystander
		pub, subs := readOnTheRobot(n, lab.Node{Stack: stack}, cloud, grid)
		awaitUnread(n, d, pub, subs, cloud)
		awaitUnread(n, d, pub, subs, grid)
		with := sentFor(n, pub, subs, cloud, 20)

		d.WriteConfig(plainConfig + "discovery: {drop_unread: false}\n")
		d.CLI("reload")
		without := sentFor(n, pub, subs, cloud, 10)
		if t.Logf("the link carried %.3f of the topic, and %.3f with the key off", with, without); with > 0.05 || without < 0.9 {
			t.Error("want almost none, and all")
		}
		d.WriteConfig(plainConfig)
		d.CLI("reload")
		sentFor(n, pub, subs, cloud, 2)

		// Readers that come later get the stored map, and all that follows their match.
		casual := cloud
		casual.Reliable = false
		late := n.Base.Peer(lab.Node{Stack: stack, Multicast: true, Sub: []lab.Topic{casual, grid}})
		n.Eventually(patience, "the late reader to match", func() bool {
			writers, _ := late.Matched(cloud)
			readers, _ := pub.Matched(cloud)
			return writers == 1 && readers == 3
		})
		if got := late.Await(grid, 1, patience); got[0].Seq != len(pub.Writes(grid)) {
			t.Errorf("the late reader has the map %v, want the last", got)
		}
		time.Sleep(quiet) // for the heartbeat before which Cyclone DDS takes no sample
		first := len(pub.Writes(cloud)) + 1
		sentFor(n, pub, subs, cloud, 10)
		if got := late.Await(cloud, 10, patience); !got.Are(first, first+9) {
			t.Errorf("the late reader received %v, want %d to %d", got, first, first+9)
		}
		late.Close()
		n.Eventually(patience, "the link to be spared again", func() bool { return sentFor(n, pub, subs, cloud, 4) < 0.05 })
	})
}

func TestALateStartSparesTheLinkOnceItIsSure(t *testing.T) {
	n := lab.Test(t)
	cloud := lab.Topic{Name: "rt/cloud", Size: 50_000, Hz: 20}
	node := lab.Node{Stack: lab.Cyclone, CycloneXML: "<Discovery><LeaseDuration>4s</LeaseDuration></Discovery>"}
	n.Base.Subscriber(lab.FastDDS, lab.Odometry)
	pub, subs := readOnTheRobot(n, node, cloud)
	plain := sentFor(n, pub, subs, cloud, 20)
	d, began := n.Robot.Shaperd(), time.Now()
	awaitUnread(n, d, pub, subs, cloud)
	t.Logf("sure after %v", time.Since(began).Round(100*time.Millisecond))
	shaped := sentFor(n, pub, subs, cloud, 20)
	if t.Logf("the link carried %.3f of the topic, and %.3f without shaperd", shaped, plain); shaped > 0.05 || plain < 0.9 {
		t.Error("want almost none, and all")
	}
}

func TestAReaderThatALateStartHasNotHeardLosesNothing(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		// The writer announces itself often, and never looks newly born for it.
		node := lab.Node{Stack: stack, Multicast: true, CycloneXML: "<Discovery><SPDPInterval>500ms</SPDPInterval></Discovery>"}
		pub, subs := readOnTheRobot(n, node, silentScan)
		node.Sub = []lab.Topic{silentScan}
		remote := n.Base.Peer(node)
		lab.Connect(pub, remote)
		time.Sleep(time.Second)
		n.Base.Run("nft", "table inet mute { chain out { type filter hook output priority 0; meta l4proto udp drop; }; }")
		d := n.Robot.Shaperd()
		const count = 100
		sentFor(n, pub, subs, silentScan, count)
		remote.Expect(silentScan, count, patience)
		if got := d.Topic(silentScan); got.Writers != 1 || got.Drops.Unread != 0 || knownReaders(d, silentScan) != 0 {
			t.Errorf("want a named writer, no known reader and no drops, got %+v", got)
		}
	})
}
