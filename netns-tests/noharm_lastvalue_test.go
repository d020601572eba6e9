package netnstests

import (
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// autoPollConfig is pollConfig with no rate.
const autoPollConfig = autoConfig + "poll: {listen: '192.0.2.1:7399'}\n"

func latched(name string, size int) lab.Topic {
	return lab.Topic{Name: "rt/" + name, Size: size, Hz: 20, Reliable: true, TransientLocal: true}
}

// expectOnly fails unless the reader gets the sample numbered seq, and none before it.
func expectOnly(t *testing.T, sub *lab.Peer, topic lab.Topic, seq int) {
	t.Helper()
	if got := expectEndsOn(t, sub, topic, seq); len(got) != 1 {
		t.Errorf("%s: received %v, want only %d", topic.Name, got, seq)
	}
}

// expectNothing fails if a sample of one of the topics has come, or comes soon.
func expectNothing(t *testing.T, sub *lab.Peer, topics ...lab.Topic) {
	t.Helper()
	sub.Settle(topics[0], quiet)
	for _, topic := range topics {
		if got := sub.Samples(topic); len(got) > 0 {
			t.Fatalf("%s: received %v without asking", topic.Name, got)
		}
	}
}

func TestPolledLatchedValueCanBeFetched(t *testing.T) {
	ways := map[string]func(*lab.Network, *lab.Daemon, []lab.Topic){
		"poll": func(n *lab.Network, _ *lab.Daemon, maps []lab.Topic) {
			for _, topic := range maps {
				pollFrom(n, n.Base, "add", topic.Name, "1")
			}
		},
		"restore": func(n *lab.Network, _ *lab.Daemon, maps []lab.Topic) {
			for _, topic := range maps {
				pollFrom(n, n.Base, "restore", topic.Name)
			}
		},
		"reload": func(_ *lab.Network, shaperd *lab.Daemon, _ []lab.Topic) {
			shaperd.WriteConfig(autoPollConfig)
			shaperd.CLI("reload")
		},
	}
	t.Parallel()
	for name, fetch := range ways {
		t.Run(name, func(t *testing.T) {
			lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
				// Written once before the reader came, once after, and three times.
				early, late, revised := latched("map/early", 100_000), latched("map/late", 100_000), latched("map/revised", 500)
				maps := []lab.Topic{early, late, revised}
				shaperd := n.Robot.ShaperdConfig(autoPollConfig + "topics: [{match: /map/*, polled: true}]")
				pub := n.Robot.Publisher(from, maps...)
				pub.Write(early, 1)
				pub.Finish(early, patience)
				sub := n.Base.Subscriber(to, maps...)
				lab.Match(pub, sub)
				pub.Write(late, 1)
				pub.Write(revised, 3)
				pub.Finish(late, patience)
				pub.Finish(revised, patience)
				expectNothing(t, sub, maps...)

				expectMaps := func(sub *lab.Peer) {
					t.Helper()
					expectOnly(t, sub, early, 1)
					expectOnly(t, sub, late, 1)
					expectOnly(t, sub, revised, 3)
				}
				fetch(n, shaperd, maps)
				expectMaps(sub)

				// A new reader at the same address owes nothing to the first.
				next := n.Base.Subscriber(to, maps...)
				lab.Match(pub, sub, next)
				fetch(n, shaperd, maps)
				expectMaps(next)
				expectMaps(sub)
			})
		})
	}
}

func TestNewReaderGetsTheLatchedValueThatAnotherWasDenied(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		grid := latched("map", 100_000)
		n.Robot.ShaperdConfig(autoPollConfig + "topics: [{match: /map, polled: true}]")
		pub, first := n.Robot.Publisher(stack, grid), n.Base.Subscriber(stack, grid)
		lab.Match(pub, first)
		pub.Write(grid, 1)
		pub.Finish(grid, patience)
		expectNothing(t, first, grid)
		first.Close()
		pollFrom(n, n.Base, "restore", "/map")
		expectOnly(t, n.Base.Subscriber(stack, grid), grid, 1)
	})
}

func TestMaxHzEndsOnTheLastValue(t *testing.T) {
	t.Parallel()
	for name, state := range map[string]lab.Topic{
		"latched":     latched("state", 200),
		"reliable":    {Name: "rt/state", Size: 20_000, Hz: 20, Reliable: true, Depth: 10},
		"best-effort": {Name: "rt/state", Size: 20_000, Hz: 20},
	} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				shaperd := n.Robot.ShaperdConfig(autoConfig)
				pub, sub := n.Robot.Publisher(stack, state), n.Base.Subscriber(stack, state)
				connectThen(shaperd, autoConfig+"topics: [{match: /state, max_hz: 5}]", pub, sub)
				pub.Write(state, 2)
				expectEndsOn(t, sub, state, 2)
				pub.Write(state, 10)
				if got := expectEndsOn(t, sub, state, 12); !skipsAhead(got) {
					t.Errorf("received %v: the rule dropped nothing", got)
				}
				if state.TransientLocal {
					expectOnly(t, n.Base.Subscriber(stack, state), state, 12)
					expectOnly(t, n.AddHost("laptop").Subscriber(stack, state), state, 12)
				}
			})
		})
	}
}
