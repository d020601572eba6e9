package netnstests

import (
	"fmt"
	"maps"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// Unless it is told to, neither stack shows a sample's key on the wire.

// latestOfEachKey maps each key to the Seq that came last for it.
func latestOfEachKey(got lab.Samples) map[int]int {
	latest := map[int]int{}
	for _, s := range got {
		latest[s.Key] = s.Seq
	}
	return latest
}

// expectLastValues fails unless the reader ends on each instance's last write.
func expectLastValues(t *testing.T, pub, sub *lab.Peer, topic lab.Topic) {
	t.Helper()
	want := map[int]int{}
	for _, w := range pub.Finish(topic, patience) {
		want[w.Key] = w.Seq
	}
	if !lab.Within(patience, func() bool { return maps.Equal(latestOfEachKey(sub.Samples(topic)), want) }) {
		t.Errorf("the instances end on %v, want %v", latestOfEachKey(sub.Samples(topic)), want)
	}
}

// fleet takes 70% of 1 Mbit/s, in bursts of all its instances.
var fleet = lab.Topic{Name: "rt/fleet", Size: 1000, Hz: 2, Burst: 40, Keys: 40}

func TestInstancesWrittenTogetherAllArrive(t *testing.T) {
	eachSetup(t, []setup{plainDDS(1e6), autoRate(1e6), givenRate(1e6)}, func(_ *testing.T, n *lab.Network, stack lab.Stack, _ *lab.Daemon) {
		pub, sub := n.Robot.Publisher(stack, fleet), n.Base.Subscriber(stack, fleet)
		lab.Connect(pub, sub)
		pub.Write(fleet, 200)
		sub.Expect(fleet, 200, patience)
	})
}

func TestKeepLatestLosesNoInstanceWhoseKeyIsHidden(t *testing.T) {
	const rule = "topics: [{match: /fleet, keep_latest: 1}]"
	setups := []setup{autoRate(1e6).withRules(rule), givenRate(1e6).withRules(rule)}
	eachSetup(t, setups, func(t *testing.T, n *lab.Network, stack lab.Stack, _ *lab.Daemon) {
		fleet := fleet
		fleet.Reliable = true
		pub, sub := n.Robot.Publisher(stack, fleet), n.Base.Subscriber(stack, fleet)
		lab.Connect(pub, sub)
		pub.Write(fleet, 120)
		expectLastValues(t, pub, sub, fleet)
		expectRising(t, sub.Samples(fleet))
	})
}

// The idle instance stays in the writer's history, so its heartbeats never say
// that the samples after it are gone.
func TestIdleInstanceKeepsNoBusyOneStale(t *testing.T) {
	t.Parallel()
	for name, shown := range map[string]bool{"key hidden": false, "key shown": true} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				// Twice the link.
				tracks := lab.Topic{Name: "rt/tracks", Size: 25_000, Hz: 50, Reliable: true, TransientLocal: true, Keys: 11, IdleKeys: 1}
				tracks.Related = shown && stack == lab.FastDDS
				writer := lab.Node{Stack: stack, Pub: []lab.Topic{tracks}}
				if shown {
					writer.CycloneXML = "<Internal><GenerateKeyhash>true</GenerateKeyhash></Internal>"
				}
				noneStarves := func(_, shaped lab.Samples) error {
					if served := latestOfEachKey(shaped); len(served) < tracks.Keys-tracks.IdleKeys {
						return fmt.Errorf("a busy instance starved: the latest of each key is %v", served)
					}
					return nil
				}
				expectNoWorse(t, n, autoRate(5e6), func(t *testing.T, n *lab.Network, _ *lab.Daemon) lab.Samples {
					pub, sub := n.Robot.Peer(writer), n.Base.Subscriber(stack, tracks)
					lab.Connect(pub, sub)
					got := watch(pub, sub, tracks, overloadOnset, overloadWatched)
					expectLastValues(t, pub, sub, tracks)
					expectRising(t, sub.Samples(tracks))
					return got
				}, asMany, asFresh(tracks, 1), noneStarves)
			})
		})
	}
}
