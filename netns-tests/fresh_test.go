package netnstests

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// skipsAhead reports whether the samples rise, and leave some out.
func skipsAhead(got lab.Samples) bool {
	for i := 1; i < len(got); i++ {
		if got[i].Seq <= got[i-1].Seq {
			return false
		}
	}
	return len(got) > 0 && got[len(got)-1].Seq > len(got)
}

// awaitLast waits for the sample numbered last, and returns all that came.
func awaitLast(n *lab.Network, sub *lab.Peer, topic lab.Topic, last int) (got lab.Samples) {
	n.Eventually(patience, "the last sample", func() bool {
		got = sub.Samples(topic)
		return len(got) > 0 && got[len(got)-1].Seq == last
	})
	return got
}

func TestOverloadDropsWholeStaleImages(t *testing.T) {
	t.Parallel()
	for name, reliable := range map[string]bool{"best-effort": false, "reliable": true} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				images := lab.Images
				images.Reliable = reliable
				shaperd := n.Robot.Shaperd("--rate", "19mbit")
				pub, sub := n.Robot.Publisher(stack, images, lab.Odometry), n.Base.Subscriber(stack, images, lab.Odometry)
				lab.Connect(pub, sub)
				n.Base.SetLink(lab.Link{Rate: 20e6, Modem: true})
				pub.Write(images, 60)
				pub.Write(lab.Odometry, 100)
				sub.Expect(lab.Odometry, 100, patience)
				got := awaitLast(n, sub, images, 60)
				if dropped := shaperd.Topic(images).Drops.Superseded; !skipsAhead(got) || int(dropped)+len(got) != 60 {
					t.Errorf("received %v, and %d were superseded", got, dropped)
				}
			})
		})
	}
}

// The writers are KEEP_ALL, so a drop without a working GAP would stall them.
func TestRulesDropWithGapsThatReadersAccept(t *testing.T) {
	lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
		topic := func(name string) lab.Topic {
			return lab.Topic{Name: "rt/" + name, Size: 30_000, Hz: 50, Reliable: true, KeepAll: true, Depth: 20}
		}
		latest, young, nth, slow := topic("latest"), topic("young"), topic("nth"), topic("slow")
		all := []lab.Topic{latest, young, nth, slow}
		shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0, rate: 12mbit}]")
		pub, sub := n.Robot.Publisher(from, all...), n.Base.Subscriber(to, all...)
		lab.Connect(pub, sub)
		shaperd.WriteConfig(`
interfaces: [{name: eth0, rate: 12mbit}]
topics: [{match: /latest, keep_latest: 1}, {match: /young, max_age: 10ms}, {match: /nth, every_nth: 4}, {match: /slow, max_hz: 5}]`)
		shaperd.CLI("reload")
		for _, topic := range all {
			pub.Write(topic, 60)
		}
		for _, topic := range all {
			if !pub.Acked(topic, patience) {
				t.Fatalf("%s was not acknowledged; received %v", topic.Name, sub.Samples(topic))
			}
		}
		for _, topic := range all {
			got, d := sub.Settle(topic, quiet/4), shaperd.Topic(topic).Drops
			if dropped := d.KeepLatest + d.MaxAge + d.EveryNth + d.MaxHz; !skipsAhead(got) || int(dropped)+len(got) != 60 {
				t.Errorf("%s: received %v, with drops %+v", topic.Name, got, d)
			}
		}
		if got := sub.Samples(nth); len(got) != 15 {
			t.Errorf("every fourth of 60 is %v", got)
		}
		awaitLast(n, sub, latest, 60)
	})
}

func TestKeepLatestKeepsEachInstance(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		tracks := lab.Topic{Name: "rt/tracks", Size: 200, Hz: 200, Reliable: true, KeepAll: true, Keys: 3, Related: stack == lab.FastDDS}
		shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0}]")
		// Each stack shows the key only if it is told to.
		pub := n.Robot.Peer(lab.Node{Stack: stack, Pub: []lab.Topic{tracks}, CycloneXML: "<Internal><GenerateKeyhash>true</GenerateKeyhash></Internal>"})
		sub := n.Base.Subscriber(stack, tracks)
		lab.Connect(pub, sub)
		shaperd.WriteConfig("interfaces: [{name: eth0}]\ntopics: [{match: /tracks, controller: on_demand, keep_latest: 1}]")
		shaperd.CLI("reload")
		pub.Write(tracks, 12)
		pub.Dispose(tracks, 2)
		n.Eventually(patience, "nine drops, and a dispose to be queued", func() bool {
			s := shaperd.Topic(tracks)
			return s.Drops.KeepLatest == 9 && s.QueuedSamples == 4
		})
		shaperd.CLI("trigger", "on_demand")
		if got := awaitLast(n, sub, tracks, 12); !got.Are(10, 12) {
			t.Errorf("received %v, want the last of each instance", got)
		}
		n.Eventually(patience, "the dispose", func() bool { return len(sub.Disposed(tracks)) == 1 })
	})
}

func TestLiveDataResumesAfterAnOutage(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		n.Robot.Shaperd("--rate", "19mbit")
		pub, sub := n.Robot.Publisher(stack, lab.Images, lab.Odometry), n.Base.Subscriber(stack, lab.Images, lab.Odometry)
		lab.Connect(pub, sub)
		pub.Write(lab.Images, lab.Forever)
		pub.Write(lab.Odometry, lab.Forever)
		sub.Await(lab.Images, 2, patience)
		n.Base.SetLink(lab.Link{Rate: 20e6, Loss: 1})
		time.Sleep(5 * time.Second)
		for _, topic := range []lab.Topic{lab.Images, lab.Odometry} {
			had, written := len(sub.Samples(topic)), len(pub.Writes(topic))
			n.Base.SetLink(lab.Link{Rate: 20e6})
			got := sub.Await(topic, had+40/(1+topic.Size/20_000), patience)
			if len(got) <= had {
				t.Fatalf("%s did not resume", topic.Name)
			}
			// Five seconds' backlog would start 150 images back.
			if first := got[had].Seq; !topic.Reliable && first < written-15 {
				t.Errorf("image %d came first, when %d had been written", first, written)
			}
		}
	})
}
