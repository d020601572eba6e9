package netnstests

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// expectWhileWriting fails unless a reader gets samples 1 to count in order.
// The writer goes on meanwhile, as a robot's would: once it stops, a Fast DDS
// writer allows one round of repair in 3 s.
func expectWhileWriting(t *testing.T, pub *lab.Peer, topic lab.Topic, count int, subs ...*lab.Peer) {
	t.Helper()
	pub.Write(topic, lab.Forever)
	for _, sub := range subs {
		if got := sub.Await(topic, count, 2*patience); len(got) < count || !got.Are(1, len(got)) {
			t.Fatalf("received %v, want at least 1-%d in order", got, count)
		}
	}
}

func TestKeepAllSurvivesABadLink(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, memory string
		size, count  int
		hz           float64
	}{
		{"cached", "64MiB", 300_000, 25, 8},
		{"no room to cache", "256KiB", 300_000, 8, 2},
		{"over 256 fragments", "64MiB", 1_200_000, 6, 2},
		{"small", "64MiB", 300, 300, 100},
	} {
		t.Run(c.name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				topic := lab.Topic{Name: "rt/cloud", Size: c.size, Hz: c.hz, Reliable: true, KeepAll: true}
				// At this MTU neither stack's own fragments fit.
				shaperd := n.Robot.ShaperdConfig(fmt.Sprintf("interfaces: [{name: eth0, rate: 47.5mbit, mtu: 1280}]\nlimits: {memory: %s}", c.memory))
				pub, sub := n.Robot.Publisher(stack, topic), n.Base.Subscriber(stack, topic)
				lab.Connect(pub, sub)
				n.Base.SetLink(lab.Link{Rate: 50e6, Loss: 0.1, Duplicate: 0.05, Reorder: 0.05, DropFragments: true})
				expectWhileWriting(t, pub, topic, c.count, sub)
				s := shaperd.Status()
				if s.Links[0].RepairPackets == 0 || s.Memory.UsedBytes > s.Memory.LimitBytes {
					t.Errorf("%d repairs, and %d of %d bytes in use", s.Links[0].RepairPackets, s.Memory.UsedBytes, s.Memory.LimitBytes)
				}
			})
		})
	}
}

func TestRepairCrossesStacks(t *testing.T) {
	lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
		// Cyclone DDS sends a sample of this size whole, and repairs it in fragments.
		scans := lab.Topic{Name: "rt/scan", Size: 9001, Hz: 50, Reliable: true, KeepAll: true}
		n.Robot.Shaperd("--rate", "47.5mbit", "--mtu", "1280")
		pub, sub := n.Robot.Publisher(from, scans), n.Base.Subscriber(to, scans)
		lab.Connect(pub, sub)
		// Until its first heartbeat, a Cyclone DDS reader asks for nothing again.
		if !pub.Acked(scans, patience) {
			t.Fatal("the warm-up was not acknowledged")
		}
		n.Base.SetLink(lab.Link{Rate: 50e6, Loss: 0.1, DropFragments: true})
		expectWhileWriting(t, pub, scans, 60, sub)
	})
}

func TestCleanLinkCarriesEachByteOnce(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		// Offered faster than they leave, so that the writer has cause to resend.
		images := lab.Topic{Name: "rt/image", Size: 300_000, Hz: 60, Reliable: true, KeepAll: true}
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit")
		pub, sub := n.Robot.Publisher(stack, images), n.Base.Subscriber(stack, images)
		lab.Connect(pub, sub)
		if !pub.Acked(images, patience) {
			t.Fatal("the warm-up was not acknowledged")
		}
		before, warmUp := n.Robot.Wire(), shaperd.Topic(images).RepairPackets
		pub.Write(images, 20)
		got := sub.Expect(images, 20, patience)
		if sent := n.Robot.Wire().Since(before).SentBytes; float64(sent) > 1.12*float64(got.Bytes()) {
			t.Errorf("%d bytes on the wire for %d of samples", sent, got.Bytes())
		}
		if repairs := shaperd.Topic(images).RepairPackets - warmUp; repairs != 0 {
			t.Errorf("%d repairs on a clean link", repairs)
		}
	})
}

func TestSampleOf32MiB(t *testing.T) {
	lab.EachStack(t, func(_ *testing.T, n *lab.Network, stack lab.Stack) {
		world := lab.Topic{Name: "rt/world", Size: 32 << 20, Reliable: true}
		n.Robot.Shaperd("--rate", "100mbit", "--mtu", "1280")
		pub, sub := n.Robot.Publisher(stack, world), n.Base.Subscriber(stack, world)
		lab.Connect(pub, sub)
		n.Base.SetLink(lab.Link{DropFragments: true})
		pub.Write(world, 1)
		sub.Expect(world, 1, 2*patience)
	})
}

func TestLateJoinerGetsHistoryBesideOdometry(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		maps := lab.Topic{Name: "rt/map", Size: 1_000_000, Reliable: true, Depth: 5, TransientLocal: true}
		n.Robot.Shaperd("--rate", "7.6mbit")
		pub, viewer := n.Robot.Publisher(stack, maps, lab.Odometry), n.Base.Subscriber(stack, lab.Odometry)
		lab.Connect(pub, viewer)
		pub.Write(maps, 5)
		pub.Finish(maps, patience)
		n.Base.SetLink(lab.Link{Rate: 8e6, DropFragments: true})
		pub.Write(lab.Odometry, lab.Forever)

		got := n.Base.Subscriber(stack, maps).Expect(maps, 5, 2*patience)
		odometry := viewer.Samples(lab.Odometry)
		if !odometry.Are(1, len(odometry)) {
			t.Errorf("odometry: %v", odometry)
		}
		// A map takes over a second, in which 50 are published.
		for i := 1; i < len(got); i++ {
			if got[i].At-got[i-1].At > time.Second && len(odometry.Between(got[i-1].At, got[i].At)) < 10 {
				t.Errorf("odometry waited behind map %d", got[i].Seq)
			}
		}
	})
}

func TestRequestsAndRepliesSurviveCutting(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		replies := lab.Topic{Name: "rr/planReply", Size: 90_000, Reliable: true, KeepAll: true, Related: stack == lab.FastDDS}
		requests := lab.Topic{Name: "rq/planRequest", Size: 20_000, Hz: 20, Reliable: true, KeepAll: true, Related: stack == lab.FastDDS}
		served := requests
		served.ReplyOn = replies.Name
		// The rule must not reach a service, which it does not name.
		const config = "interfaces: [{name: eth0, rate: 47.5mbit, mtu: 1280}]\ntopics: [{match: '*', every_nth: 5}]"
		n.Robot.ShaperdConfig(config)
		n.Base.ShaperdConfig(config)
		client := n.Robot.Peer(lab.Node{Stack: stack, Pub: []lab.Topic{requests}, Sub: []lab.Topic{replies}})
		server := n.Base.Peer(lab.Node{Stack: stack, Pub: []lab.Topic{replies}, Sub: []lab.Topic{served}})
		lab.Connect(server, client)
		lab.Connect(client, server)
		n.Base.SetLink(lab.Link{DropFragments: true})
		client.Write(requests, 10)
		for _, reply := range client.Expect(replies, 10, patience) {
			if replies.Related && reply.Related != reply.Seq {
				t.Errorf("reply %d relates to request %d", reply.Seq, reply.Related)
			}
		}
	})
}

// multicastData counts the captured packets of user data that go to a group.
func multicastData(capture *lab.Capture) int {
	return len(slices.DeleteFunc(capture.Packets(), func(p lab.Packet) bool {
		return !p.Dst.Addr().IsMulticast() || len(p.UserData()) == 0
	}))
}

func TestEverySubscriberIsRepaired(t *testing.T) {
	t.Parallel()
	for name, twoHosts := range map[string]bool{"one host": false, "multicast": true} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				images := lab.Topic{Name: "rt/image", Size: 100_000, Hz: 10, Reliable: true, KeepAll: true}
				other := n.Base
				if twoHosts {
					other = n.AddHost("laptop")
				}
				n.Robot.Shaperd("--rate", "47.5mbit", "--mtu", "1280")
				node := lab.Node{Stack: stack, Sub: []lab.Topic{images}, Multicast: twoHosts}
				pub, a, b := n.Robot.Publisher(stack, images), n.Base.Peer(node), other.Peer(node)
				lab.Connect(pub, a, b)
				for _, h := range []*lab.Host{n.Base, other} {
					h.SetLink(lab.Link{Loss: 0.05, DropFragments: true})
				}
				capture := n.Robot.Capture()
				expectWhileWriting(t, pub, images, 20, a, b)
				if twoHosts && multicastData(capture) == 0 {
					t.Error("no data went by multicast")
				}
			})
		})
	}
}
