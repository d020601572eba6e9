package netnstests

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const noFragmentsImages = 20

// sendWithoutFragments publishes images and odometry over a link of MTU 1280
// that drops IP fragments, and returns the subscriber once the odometry is in.
func sendWithoutFragments(n *lab.Network, from, to lab.Stack) *lab.Peer {
	images := lab.ReliableImages
	pub, sub := n.Robot.Publisher(from, images, lab.Odometry), n.Base.Subscriber(to, images, lab.Odometry)
	lab.Connect(pub, sub)
	n.Base.SetLink(lab.Link{Rate: 50e6, DropFragments: true})
	pub.Write(images, noFragmentsImages)
	pub.Write(lab.Odometry, 100)
	sub.Expect(lab.Odometry, 100, patience)
	return sub
}

func TestNoFragments(t *testing.T) {
	lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
		n.SetMTU(1280)
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit")
		capture := n.Robot.Capture()
		sub := sendWithoutFragments(n, from, to)
		sub.Expect(lab.ReliableImages, noFragmentsImages, patience)

		if count := n.Robot.Fragments(); count != 0 {
			t.Errorf("%d IP fragments on the wire", count)
		}
		if sent := shaperd.Topic(lab.ReliableImages).SentSamples; sent < noFragmentsImages {
			t.Errorf("status counts %d images sent, want at least %d", sent, noFragmentsImages)
		}
		if faults := capture.Faults(); len(faults) > 0 {
			t.Errorf("tshark finds %d bad packets, the first: %s", len(faults), faults[0])
		}
		// It can only have judged what it took for RTPS.
		least := noFragmentsImages * lab.ReliableImages.Size / 1280
		if seen := len(capture.Tshark("rtps.sm.id == 0x16 && udp.checksum.status == 1", "frame.number")); seen < least {
			t.Errorf("tshark saw %d DATA_FRAG packets with a good checksum, want at least %d", seen, least)
		}
	})
}

func TestNoFragmentsDefeatsStockStacks(t *testing.T) {
	lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
		n.SetMTU(1280)
		sub := sendWithoutFragments(n, from, to)
		if got := sub.Await(lab.ReliableImages, 1, time.Second); len(got) > 0 {
			t.Errorf("images %v arrived, so the scenario shows nothing", got)
		}
		if n.Robot.Fragments() == 0 {
			t.Error("the robot sent no IP fragment")
		}
	})
}
