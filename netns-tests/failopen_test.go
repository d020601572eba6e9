package netnstests

import (
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func eachHook(t *testing.T, test func(t *testing.T, n *lab.Network, stack lab.Stack, hook string)) {
	t.Parallel()
	for _, hook := range []string{"tcx", "clsact", "mirred"} {
		t.Run(hook, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) { test(t, n, stack, hook) })
		})
	}
}

// recutting starts a shaperd that has to recut both stacks' fragments, slowly
// enough that an image is always half sent.
func recutting(n *lab.Network, hook string) *lab.Daemon {
	return n.Robot.Shaperd("--rate", "19mbit", "--mtu", "1280", "--hook", hook)
}

func TestTrafficOutlivesTheDaemon(t *testing.T) {
	t.Parallel()
	for name, signal := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "frozen": syscall.SIGSTOP} {
		t.Run(name, func(t *testing.T) {
			eachHook(t, func(t *testing.T, n *lab.Network, stack lab.Stack, hook string) {
				// Each is published once, so the first to arrive tells when traffic passed again.
				ticks := lab.Topic{Name: "rt/tick", Size: 100, Hz: 100, KeepAll: true}
				images, topics := lab.ReliableImages, []lab.Topic{lab.ReliableImages, ticks}
				shaperd := recutting(n, hook)
				pub, sub := n.Robot.Publisher(stack, topics...), n.Base.Subscriber(stack, topics...)
				lab.Connect(pub, sub)
				pub.Write(images, lab.Forever)
				pub.Write(ticks, lab.Forever)
				sub.Await(images, 3, patience)
				if signal == syscall.SIGKILL {
					shaperd.Kill()
				} else {
					shaperd.Signal(signal)
				}

				moveOn := func() {
					written := len(pub.Writes(images))
					n.Eventually(patience, "newer images", func() bool {
						got := sub.Samples(images)
						return got[len(got)-1].Seq > written+12
					})
				}
				moveOn()
				got := sub.Samples(ticks)
				for i := 1; i < len(got); i++ {
					if lost := got[i].Seq - got[i-1].Seq - 1; lost >= 100 {
						t.Errorf("%d ticks in a row were lost: a second or more", lost)
					}
				}
				if signal == syscall.SIGSTOP {
					shaperd.Signal(syscall.SIGCONT)
					sent := shaperd.Topic(images).SentSamples
					moveOn()
					if shaperd.Topic(images).SentSamples == sent {
						t.Error("shaping did not resume")
					}
				}
			})
		})
	}
}

var keepAllImages = lab.Topic{Name: "rt/image", Size: 300_000, Hz: 8, Reliable: true, KeepAll: true}

// expectAllWritten stops the writer, and fails unless all that it wrote arrives.
func expectAllWritten(pub, sub *lab.Peer, topic lab.Topic) {
	pub.Stop(topic)
	sub.Expect(topic, len(pub.Writes(topic)), 2*patience)
}

func TestKeepAllSurvivesTwentyKills(t *testing.T) {
	eachHook(t, func(_ *testing.T, n *lab.Network, stack lab.Stack, hook string) {
		shaperd := recutting(n, hook)
		pub, sub := n.Robot.Publisher(stack, keepAllImages), n.Base.Subscriber(stack, keepAllImages)
		lab.Connect(pub, sub)
		pub.Write(keepAllImages, lab.Forever)
		random := rand.New(rand.NewPCG(6, 20))
		for i := range 20 {
			n.Eventually(patience, "an image to be on its way", func() bool {
				s := shaperd.Status().Links[0]
				return s.QueuedSamples > 0 && s.SentPackets > 50
			})
			time.Sleep(time.Duration(random.IntN(100)) * time.Millisecond)
			shaperd.Kill()
			if i%5 == 0 {
				time.Sleep(time.Second) // long enough for the writer's own packets to pass
			}
			shaperd.Start()
		}
		expectAllWritten(pub, sub, keepAllImages)
	})
}

func TestCleanStopLosesNothingAndLeavesNothing(t *testing.T) {
	eachHook(t, func(t *testing.T, n *lab.Network, stack lab.Stack, hook string) {
		host := func() string {
			return n.Robot.Sh("ip -o link | cut -d: -f2; tc qdisc show; tc filter show dev eth0 egress")
		}
		before := host()
		shaperd := recutting(n, hook)
		pub, sub := n.Robot.Publisher(stack, keepAllImages), n.Base.Subscriber(stack, keepAllImages)
		lab.Connect(pub, sub)
		pub.Write(keepAllImages, lab.Forever)
		sub.Await(keepAllImages, 3, patience)
		shaperd.Stop()
		if after := host(); after != before || strings.Contains(shaperd.Stderr(), "guard") {
			t.Errorf("the host was\n%s\nand is\n%s", before, after)
		}
		sub.Await(keepAllImages, len(pub.Writes(keepAllImages))+3, patience)
		expectAllWritten(pub, sub, keepAllImages)
	})
}

// The mirred hook has no guard in the kernel, and the link makes readers ask for pieces.
func TestFreezesOnALossyLinkCorruptNothing(t *testing.T) {
	eachHook(t, func(_ *testing.T, n *lab.Network, stack lab.Stack, hook string) {
		images, shaperd := lab.ReliableImages, recutting(n, hook)
		pub, sub := n.Robot.Publisher(stack, images), n.Base.Subscriber(stack, images)
		lab.Connect(pub, sub)
		n.Base.SetLink(lab.Link{Loss: 0.01})
		pub.Write(images, lab.Forever)
		for _, freeze := range []time.Duration{600, 750, 1200} { // around the lease
			sent := shaperd.Status().Links[0].SentPackets
			n.Eventually(patience, "an image to be on its way", func() bool { return shaperd.Status().Links[0].SentPackets > sent+50 })
			shaperd.Signal(syscall.SIGSTOP)
			time.Sleep(freeze * time.Millisecond)
			shaperd.Signal(syscall.SIGCONT)
		}
		n.Base.SetLink(lab.Link{})
		expectNewer(n, pub, sub, images, "after the freezes")
	})
}

// expectNewer waits for samples that are yet to be written.
func expectNewer(n *lab.Network, pub, sub *lab.Peer, topic lab.Topic, when string) {
	written := len(pub.Writes(topic))
	n.Eventually(patience, "newer samples "+when, func() bool {
		got := sub.Samples(topic)
		return len(got) > 0 && got[len(got)-1].Seq > written+3
	})
}

// Before shaperd starts, only the short last fragment of each sample gets through.
func TestStartFreesAStreamThatIPFragmentsHadStalled(t *testing.T) {
	n := lab.Test(t)
	n.SetMTU(1280)
	topic := lab.Topic{Name: "rt/scan", Size: 13_700, Hz: 20, Reliable: true, KeepAll: true}
	pub, sub := n.Robot.Publisher(lab.Cyclone, topic), n.Base.Subscriber(lab.Cyclone, topic)
	lab.Connect(pub, sub)
	n.Base.SetLink(lab.Link{DropFragments: true})
	pub.Write(topic, 20)
	if got := sub.Settle(topic, quiet); len(got) > 0 {
		t.Fatalf("received %v with no shaperd", got)
	}
	n.Robot.Shaperd("--rate", "47.5mbit")
	sub.Expect(topic, 20, patience)
}
