package netnstests

import (
	"slices"
	"testing"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// A best-effort Cyclone reader of a reliable writer swallows the sample after
// a hole, unless a GAP has closed the hole.

func TestBestEffortReaderOfAReliableWriterUnderOverload(t *testing.T) {
	camera := lab.Topic{Name: "rt/image", Size: 50_000, Hz: 30, Reliable: true, Depth: 10}
	lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
		expectNoWorse(t, n, autoRate(5e6), func(t *testing.T, n *lab.Network, _ *lab.Daemon) lab.Samples {
			pub, sub := n.Robot.Publisher(from, camera), n.Base.Subscriber(to, bestEffort(camera)...)
			lab.Connect(pub, sub)
			got := watch(pub, sub, camera, overloadOnset, overloadWatched)
			expectRising(t, sub.Samples(camera))
			return got
		}, asMany)
	})
}

func TestBestEffortReaderOfAReliableWriterGetsWhatRulesPass(t *testing.T) {
	t.Parallel()
	const alone, onOneHost, inOneNode = "alone", "a reliable reader on its host", "a reliable reader in its node"
	for _, company := range []string{alone, onOneHost, inOneNode} {
		t.Run(company, func(t *testing.T) {
			lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
				topic := func(name string, size int) lab.Topic {
					return lab.Topic{Name: "rt/" + name, Size: size, Hz: 30, Reliable: true, Depth: 10}
				}
				thinned := []lab.Topic{topic("slow/small", 200), topic("slow/large", 20_000), topic("nth/small", 200), topic("nth/large", 20_000)}
				polled := []lab.Topic{topic("polled/small", 200), topic("polled/large", 20_000)}
				all := slices.Concat(polled, thinned)
				shaperd := n.Robot.ShaperdConfig(autoConfig)
				readers := bestEffort(all...)
				if company == inOneNode {
					readers = append(readers, all...) // a node reports the first reader of a topic
				}
				pub, subs := n.Robot.Publisher(from, all...), []*lab.Peer{n.Base.Subscriber(to, readers...)}
				if company == onOneHost {
					subs = append(subs, n.Base.Subscriber(to, all...))
				}
				connectThen(shaperd, autoConfig+`topics:
- {match: /slow/*, max_hz: 5}
- {match: /nth/*, every_nth: 6}
- {match: /polled/*, polled: true}`, pub, subs...)

				const count = 36
				for _, topic := range thinned {
					pub.Write(topic, count)
				}
				for polls := 1; polls <= 3; polls++ {
					for _, topic := range polled {
						// Two samples make a hole, and the poll is for the one after it.
						pub.Write(topic, 2)
						n.Eventually(patience, "two samples to be skipped", func() bool { return int(shaperd.Topic(topic).Drops.Unpolled) >= 2*polls })
						shaperd.CLI("poll", "add", topic.Name, "1")
						pub.Write(topic, 1)
						for _, sub := range subs {
							if got := expectEndsOn(t, sub, topic, 3*polls); len(got) != polls {
								t.Fatalf("%s: received %v for %d polls", topic.Name, got, polls)
							}
						}
					}
				}
				for _, topic := range thinned {
					pub.Finish(topic, patience)
					for _, sub := range subs {
						var got lab.Samples
						var drops status.Drops
						if !lab.Within(patience, func() bool {
							got, drops = sub.Samples(topic), shaperd.Topic(topic).Drops
							return len(got)+int(drops.MaxHz+drops.EveryNth) >= count
						}) || len(got) < 5 || !skipsAhead(got) {
							t.Fatalf("%s: received %v of %d, with drops %+v", topic.Name, got, count, drops)
						}
					}
				}
			})
		})
	}
}
