package netnstests

import (
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// learning is how long shaperd is given to find a radio's rate and loss.
const learning = 3 * time.Second

// acrossRadio connects nodes on the calm link, and then lets it lose packets.
// The network has shaperd with no config unless plain is set.
func acrossRadio(n *lab.Network, up radio.Config, plain bool, from, to lab.Stack, topics ...lab.Topic) (pub, sub *lab.Peer, shaperd *lab.Daemon) {
	link, r := radio.Uplink(up), n.Base.AddRadio(1)
	if r.Set(link.Calm()); !plain {
		shaperd = n.Robot.Shaperd()
	}
	pub, sub = n.Robot.Publisher(from, topics...), n.Base.Subscriber(to, topics...)
	lab.Connect(pub, sub)
	r.Set(link)
	return pub, sub, shaperd
}

// shareOfSpan returns which part of the samples from the first to the last has arrived.
func shareOfSpan(got lab.Samples) float64 {
	if len(got) < 2 {
		return 0
	}
	return float64(len(got)) / float64(got[len(got)-1].Seq-got[0].Seq+1)
}

func TestBestEffortImagesCrossALossyRadioOnceEach(t *testing.T) {
	images := lab.Topic{Name: "rt/image", Size: 60_000, Hz: 10}
	lossy := radio.Config{Rate: 20e6, Delay: 3 * time.Millisecond, Loss: 0.04}
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		plainPub, plainSub, _ := acrossRadio(lab.New(t), lossy, true, stack, stack, images)
		pub, sub, shaperd := acrossRadio(n, lossy, false, stack, stack, images)
		plainPub.Write(images, lab.Forever)
		got := watch(pub, sub, images, learning, 4*time.Second)
		expectRising(t, sub.Samples(images))
		plain := len(plainSub.Samples(images))
		if len(got) < 30 || shareOfSpan(got) < 0.8 || len(sub.Samples(images)) < 2*plain || shaperd.Topic(images).CopyPackets == 0 {
			t.Errorf("received %v with %d copies, and %d samples without shaperd", got, shaperd.Topic(images).CopyPackets, plain)
		}
	})
}

func TestNothingIsSentTwiceOnACleanRadio(t *testing.T) {
	images := lab.Topic{Name: "rt/image", Size: 60_000, Hz: 10}
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		pub, sub, shaperd := acrossRadio(n, radio.Config{Rate: 20e6, Delay: 10 * time.Millisecond}, false, stack, stack, images, lab.Odometry)
		before := shaperd.Status().Links[0]
		pub.Write(lab.Odometry, 100)
		pub.Write(images, 20)
		sub.Expect(images, 20, patience)
		sub.Expect(lab.Odometry, 100, patience)
		if link := shaperd.Status().Links[0]; link.CopyPackets > 0 || link.RepairPackets > before.RepairPackets {
			t.Errorf("%d copies and %d repairs", link.CopyPackets, link.RepairPackets-before.RepairPackets)
		}
	})
}

// Nearly every image lacks a packet at first, and the writer has given it up by then.
func TestAnImageThatHasLeftIsFinishedUnderOverload(t *testing.T) {
	images := lab.Topic{Name: "rt/image", Size: 100_000, Hz: 20, Reliable: true}
	lossy := radio.Config{Rate: 6e6, Delay: 10 * time.Millisecond, Loss: 0.03}
	lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
		plainPub, plainSub, _ := acrossRadio(lab.New(t), lossy, true, from, to, images)
		pub, sub, shaperd := acrossRadio(n, lossy, false, from, to, images)
		plainPub.Write(images, lab.Forever)
		pub.Write(images, lab.Forever)
		sub.Await(images, 8, patience)
		had, sent := len(sub.Samples(images)), shaperd.Topic(images).SentSamples
		got := sub.Await(images, had+20, patience)
		sent = shaperd.Topic(images).SentSamples - sent
		expectRising(t, got)
		if plain := len(plainSub.Samples(images)); len(got) < had+20 || sent > 28 || len(got) < 2*plain {
			t.Errorf("%d images came of %d sent, %d in all, and %d without shaperd", len(got)-had, sent, len(got), plain)
		}
	})
}

// With a rate given there are no probes, and this reader tells of loss only if it is waited for.
func TestAReaderOfDepthOneGetsImagesWithNothingElseToShowTheLoss(t *testing.T) {
	images := lab.Topic{Name: "rt/image", Size: 300_000, Hz: 15, Reliable: true}
	n := lab.Test(t)
	link, r := radio.Uplink(radio.Config{Rate: 20e6, Delay: 5 * time.Millisecond, Loss: 0.03}), n.Base.AddRadio(1)
	r.Set(link.Calm())
	shaperd := n.Robot.Shaperd("--rate", "19mbit")
	pub, sub := n.Robot.Publisher(lab.FastDDS, images), n.Base.Subscriber(lab.FastDDS, images)
	lab.Connect(pub, sub)
	r.Set(link)
	pub.Write(images, lab.Forever)
	got := sub.Await(images, 25, patience)
	if sent := shaperd.Topic(images).SentSamples; len(got) < 25 || sent > 60 {
		t.Errorf("%d images came of %d sent", len(got), sent)
	}
}

// The writer is stopped once it has written, so that only shaperd can repair.
func TestABurstIsRepairedWithoutItsWritersHeartbeats(t *testing.T) {
	burst := lab.Topic{Name: "rt/tile", Size: 3000, Reliable: true, KeepAll: true}
	lab.EachStack(t, func(_ *testing.T, n *lab.Network, to lab.Stack) {
		pub, sub, shaperd := acrossRadio(n, radio.Config{Rate: 50e6, Delay: 3 * time.Millisecond, Loss: 0.05}, false, lab.FastDDS, to, burst, lab.Odometry)
		pub.Write(lab.Odometry, lab.Forever)
		n.Eventually(patience, "the loss to show", func() bool {
			return slices.ContainsFunc(shaperd.Status().Destinations, func(d status.Destination) bool { return d.Loss > 0.03 })
		})
		pub.Write(burst, 100)
		pub.Finish(burst, patience)
		pub.Signal(syscall.SIGSTOP)
		defer pub.Signal(syscall.SIGCONT)
		sub.Expect(burst, 100, 3*time.Second)
	})
}

// The burst is four times the modem's buffer, and nothing has shown that buffer before.
func TestAFirstBurstOverflowsNoHiddenBuffer(t *testing.T) {
	const count = 40
	tiles := lab.Topic{Name: "rt/tiles", Size: 50_000, Depth: count}
	modem := radio.Config{Rate: 10e6, Delay: 10 * time.Millisecond}
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		plainPub, plainSub, _ := acrossRadio(lab.New(t), modem, true, stack, stack, tiles)
		pub, sub, _ := acrossRadio(n, modem, false, stack, stack, tiles)
		plainPub.Write(tiles, count)
		pub.Write(tiles, count)
		sub.Expect(tiles, count, patience)
		if plain := plainSub.Samples(tiles); len(plain) > count/2 {
			t.Errorf("%v came without shaperd, so the buffer was no obstacle", plain)
		}
	})
}
