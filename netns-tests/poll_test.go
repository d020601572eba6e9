package netnstests

import (
	"fmt"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const pollConfig = plainConfig + "poll: {listen: '192.0.2.1:7399'}\n"

// pollFrom runs "shaperd poll" on a subscriber's host.
func pollFrom(n *lab.Network, h *lab.Host, args ...string) {
	h.Run(n.ShaperdPath(), append([]string{"poll", "--robot", "192.0.2.1:7399"}, args...)...)
}

// eachKindOfTopic runs a test for small and large samples, reliable and not.
func eachKindOfTopic(t *testing.T, test func(*testing.T, *lab.Network, lab.Stack, lab.Topic)) {
	t.Parallel()
	for _, size := range []int{100, 300_000} {
		for _, reliable := range []bool{false, true} {
			t.Run(fmt.Sprintf("%d bytes, reliable %t", size, reliable), func(t *testing.T) {
				lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
					test(t, n, stack, lab.Topic{Name: "rt/view", Size: size, Hz: 10, Reliable: reliable, KeepAll: true})
				})
			})
		}
	}
}

// expectCount fails unless the reader's samples come to want, and stay there.
func expectCount(t *testing.T, sub *lab.Peer, topic lab.Topic, want int) lab.Samples {
	t.Helper()
	sub.Await(topic, want, patience)
	got := sub.Settle(topic, quiet)
	if len(got) != want {
		t.Fatalf("received %v, want %d samples", got, want)
	}
	return got
}

func TestPollSetAddRestore(t *testing.T) {
	eachKindOfTopic(t, func(t *testing.T, n *lab.Network, stack lab.Stack, topic lab.Topic) {
		shaperd := n.Robot.ShaperdConfig(pollConfig)
		pub, sub := n.Robot.Publisher(stack, topic), n.Base.Subscriber(stack, topic)
		lab.Connect(pub, sub)
		active := func(want string) {
			t.Helper()
			if got := strings.TrimSpace(shaperd.CLI("poll", "active", "/view")); got != want {
				t.Errorf("%s active subscribers, want %s", got, want)
			}
		}
		active("1")
		pollFrom(n, n.Base, "set", "/view", "3")
		pub.Write(topic, lab.Forever)
		expectCount(t, sub, topic, 3)
		active("0")
		pollFrom(n, n.Base, "add", "/view", "2")
		expectCount(t, sub, topic, 5)

		pollFrom(n, n.Base, "restore", "/view")
		got := sub.Await(topic, 10, patience)
		if len(got) < 10 || !got[5:10].Are(got[5].Seq, got[5].Seq+4) {
			t.Errorf("after restoring: %v", got)
		}
		if _, lost := sub.Matched(topic); lost != 0 {
			t.Error("the reader had to match again")
		}
	})
}

func TestPolledTopicLeaksNothing(t *testing.T) {
	eachKindOfTopic(t, func(t *testing.T, n *lab.Network, stack lab.Stack, byRule lab.Topic) {
		byRequest := byRule
		byRequest.Name = "rt/asked"
		topics := []lab.Topic{byRule, byRequest}
		n.Robot.ShaperdConfig(pollConfig + "topics: [{match: /view, polled: true}]")
		pollFrom(n, n.Base, "set", "/asked", "0")
		capture := n.Robot.Capture()
		pub := n.Robot.Publisher(stack, topics...)
		for _, topic := range topics {
			pub.Write(topic, lab.Forever)
		}
		sub := n.Base.Subscriber(stack, topics...)
		lab.Match(pub, sub)
		written := len(pub.Writes(byRule))
		n.Eventually(patience, "the writer to go on", func() bool { return len(pub.Writes(byRule)) > written+10 })
		if packets := userPackets(capture); packets != 0 {
			t.Fatalf("%d packets of user data left", packets)
		}
		pollFrom(n, n.Base, "add", "/view", "1")
		expectCount(t, sub, byRule, 1)
		expectCount(t, sub, byRequest, 0)
	})
}

func TestPollIsExactForEachPublisherUnderLoss(t *testing.T) {
	eachKindOfTopic(t, func(t *testing.T, n *lab.Network, stack lab.Stack, topic lab.Topic) {
		shaperd := n.Robot.ShaperdConfig(pollConfig)
		a, b, sub := n.Robot.Publisher(stack, topic), n.Robot.Publisher(stack, topic), n.Base.Subscriber(stack, topic)
		lab.Connect(a, sub)
		lab.Connect(b, sub)
		if topic.Reliable {
			n.Base.SetLink(lab.Link{Loss: 0.05})
		}
		shaperd.CLI("poll", "set", "/view", "3", "--subscriber", n.Base.Addr.String())
		a.Write(topic, lab.Forever)
		b.Write(topic, lab.Forever)
		if got := expectCount(t, sub, topic, 6); !got.From(a).Are(1, 3) || !got.From(b).Are(1, 3) {
			t.Errorf("received %v and %v, want 1-3 of each", got.From(a), got.From(b))
		}
	})
}

func TestHostThatNeverPollsGetsEverything(t *testing.T) {
	eachKindOfTopic(t, func(t *testing.T, n *lab.Network, stack lab.Stack, topic lab.Topic) {
		topic.Hz = 5
		laptop := n.AddHost("laptop")
		n.Robot.ShaperdConfig(pollConfig)
		node := lab.Node{Stack: stack, Sub: []lab.Topic{topic}, Multicast: true}
		pub, polling, plain := n.Robot.Publisher(stack, topic), n.Base.Peer(node), laptop.Peer(node)
		lab.Connect(pub, polling, plain)
		capture := n.Robot.Capture()
		pub.Write(topic, 1)
		plain.Expect(topic, 1, patience)
		if multicastData(capture) == 0 {
			t.Fatal("the writer does not use multicast")
		}
		pollFrom(n, n.Base, "set", "/view", "2")
		pub.Write(topic, 7)
		plain.Expect(topic, 8, patience)
		if got := expectCount(t, polling, topic, 3); !got.Are(1, 3) {
			t.Errorf("the polling host received %v", got)
		}
		if topic.Reliable && !pub.Acked(topic, patience) {
			t.Error("the writer is left waiting for acknowledgements")
		}
	})
}

func TestUnpolledImagesEndInTheKernel(t *testing.T) {
	t.Parallel()
	for name, reliable := range map[string]bool{"best-effort": false, "reliable": true} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				const count = 60
				images := lab.Topic{Name: "rt/view", Size: 300_000, Hz: 30, Reliable: reliable, KeepAll: true, Depth: 10}
				shaperd := n.Robot.ShaperdConfig(pollConfig)
				pub, sub := n.Robot.Publisher(stack, images), n.Base.Subscriber(stack, images)
				lab.Connect(pub, sub)
				shaperd.CLI("poll", "set", "/view", "0")
				before := n.Robot.Wire()
				pub.Write(images, count)
				pub.Finish(images, patience)
				expectCount(t, sub, images, 0)
				offered := uint64(count * images.Size)
				if sent := n.Robot.Wire().Since(before).SentBytes; sent > offered/100 {
					t.Errorf("the link carried %d bytes of %d", sent, offered)
				}
				if dropped := shaperd.Status().Kernel.DroppedBytes; dropped < offered*9/10 {
					t.Errorf("%d bytes of %d ended in the kernel", dropped, offered)
				}
				if unpolled := shaperd.Topic(images).Drops.Unpolled; unpolled != count {
					t.Errorf("%d samples counted as unpolled, want %d", unpolled, count)
				}
			})
		})
	}
}
