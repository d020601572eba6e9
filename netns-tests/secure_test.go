package netnstests

import (
	"fmt"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// The link is slow, so that the nodes have little to encrypt and a busy machine is
// not what is measured. scripts/bench has the full size, and every protection.
func TestSecuredOverloadKeepsImagesAndOdometry(t *testing.T) {
	t.Parallel()
	for protection, reliable := range map[lab.Protection]bool{lab.SROS2: true, lab.Messages: false, lab.Payloads: true} {
		t.Run(string(protection), func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				// The rate is found anew in each run, and a busy machine may mislead that.
				for try := 1; ; try++ {
					fault := securedOverload(t, n, stack, protection, reliable)
					if fault == "" {
						return
					}
					if t.Log(fault); try == 3 {
						t.FailNow()
					}
					n = lab.New(t)
				}
			})
		})
	}
}

// securedOverload returns how shaperd misses its targets beside plain DDS, or nothing.
func securedOverload(t *testing.T, n *lab.Network, stack lab.Stack, protection lab.Protection, reliable bool) string {
	const settling, span = 3 * time.Second, 4 * time.Second
	images := lab.Topic{Name: "rt/image", Size: 100_000, Hz: 15, Reliable: reliable}
	type outcome struct{ images, odometry lab.Samples }
	plain, shaped := besidePlainDDS(t, n, autoRate(5e6), func(_ *testing.T, n *lab.Network, _ *lab.Daemon) outcome {
		n.Secure(protection)
		pub, sub := n.Robot.Publisher(stack, images, lab.Odometry), n.Base.Subscriber(stack, images, lab.Odometry)
		defer pub.Kill()
		lab.Connect(pub, sub)
		pub.Write(images, lab.Forever)
		pub.Write(lab.Odometry, lab.Forever)
		from := lab.Now() + settling
		time.Sleep(settling + span)
		return outcome{sub.Samples(images).Between(from, from+span), sub.Samples(lab.Odometry).Between(from, from+span)}
	})
	if len(plain.images) == 0 || float64(len(shaped.images)) < 0.85*float64(len(plain.images)) {
		return fmt.Sprintf("received images %v, and without shaperd %v", shaped.images, plain.images)
	}
	if len(shaped.odometry) < len(plain.odometry)*9/10 || shaped.odometry.Age(50) > plain.odometry.Age(50)/5 {
		return fmt.Sprintf("received %d poses, %v old, and without shaperd %d, %v old",
			len(shaped.odometry), shaped.odometry.Age(50), len(plain.odometry), plain.odometry.Age(50))
	}
	return ""
}

// Nothing shows that a writer is KEEP_ALL. Another node starts, and shakes hands,
// while the link is full.
func TestSecuredKeepAllLosesNothingAndNodesStillJoin(t *testing.T) {
	lab.EachStack(t, func(_ *testing.T, n *lab.Network, stack lab.Stack) {
		tiles := lab.Topic{Name: "rt/tiles", Size: 200_000, Hz: 12, Reliable: true, KeepAll: true}
		n.Secure(lab.SROS2)
		n.Robot.Shaperd()
		pub, sub := n.Robot.Publisher(stack, tiles, lab.Odometry), n.Base.Subscriber(stack, tiles)
		lab.Connect(pub, sub)
		n.Base.SetLink(lab.Link{Rate: 10e6})
		pub.Write(tiles, 30)
		sub.Await(tiles, 5, patience)
		late := n.Base.Subscriber(stack, lab.Odometry)
		lab.Connect(pub, late)
		pub.Write(lab.Odometry, 20)
		late.Expect(lab.Odometry, 20, patience)
		sub.Expect(tiles, 30, patience)
	})
}

// Nothing shows the depth either. The reader would wait for each dropped sample until the writer gave it up.
func TestADeepEncryptedHistoryArrivesWholeThroughOverload(t *testing.T) {
	scans := lab.Topic{Name: "rt/scans", Size: 6000, Hz: 170, Reliable: true, Depth: 1000}
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		n.Secure(lab.SROS2)
		shaperd := n.Robot.Shaperd()
		pub, sub := n.Robot.Publisher(stack, scans), n.Base.Subscriber(stack, scans)
		lab.Connect(pub, sub)
		n.Base.SetLink(lab.Link{Rate: 5e6})
		pub.Write(scans, 500)
		if sub.Expect(scans, 500, patience); shaperd.Status().Links[0].Drops.Superseded > 0 {
			t.Errorf("dropped %+v", shaperd.Status().Links[0].Drops)
		}
	})
}

// The writer gives up samples, and its reader has no room to wait for one.
func TestAShallowReaderKeepsUpWithADeepEncryptedHistory(t *testing.T) {
	const span = 11 * time.Second
	scans := lab.Topic{Name: "rt/scans", Size: 6000, Hz: 140, Reliable: true, Depth: 80}
	latest := scans
	latest.Depth = 1
	plain, shaped := besidePlainDDS(t, lab.Test(t), autoRate(5e6), func(_ *testing.T, n *lab.Network, _ *lab.Daemon) lab.Samples {
		n.Secure(lab.SROS2)
		pub, sub := n.Robot.Publisher(lab.FastDDS, scans), n.Base.Subscriber(lab.FastDDS, latest)
		defer pub.Kill()
		lab.Connect(pub, sub)
		pub.Write(scans, lab.Forever)
		time.Sleep(span)
		return sub.Samples(latest)
	})
	if err := asMany(plain, shaped); err != nil {
		t.Error(err)
	}
}

// As with plain traffic, a busy reader may take the goodbye first, so there are three tries.
func TestSecuredLastWordsComeBeforeTheGoodbye(t *testing.T) {
	t.Parallel()
	for _, protection := range lab.Protections {
		t.Run(string(protection), func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				// A best-effort writer does not linger, so its goodbye has the most to overtake.
				report := lab.Topic{Name: "rt/report", Size: 20_000, Reliable: protection == lab.SROS2, Depth: 20}
				n.Secure(protection)
				n.Robot.Shaperd("--rate", "5mbit")
				var got lab.Samples
				for range 3 {
					if got = lastWords(n, stack, report, 10); got.Are(1, 10) {
						return
					}
				}
				t.Errorf("received %v of 10", got)
			})
		})
	}
}
