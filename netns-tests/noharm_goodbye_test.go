package netnstests

import (
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// lastWords has a node write and leave at once, which withdraws its writer and
// then its participant. It returns what the reader got.
func lastWords(n *lab.Network, stack lab.Stack, topic lab.Topic, count int) lab.Samples {
	pub, sub := n.Robot.Publisher(stack, topic), n.Base.Subscriber(stack, topic)
	defer sub.Close()
	lab.Connect(pub, sub)
	pub.Write(topic, count)
	pub.Leave()
	n.Eventually(patience, "the goodbye", func() bool {
		_, lost := sub.Matched(topic)
		return lost > 0
	})
	return sub.Await(topic, count, quiet)
}

// Plain DDS delivers them all on an idle machine. On a busy one the reader's
// threads may take the goodbye first, so its figure is only reported, and
// shaperd has three tries.
func TestLastWordsComeBeforeTheGoodbye(t *testing.T) {
	t.Parallel()
	for name, reliable := range reliabilities {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				report := lab.Topic{Name: "rt/report", Size: 20_000, Reliable: reliable, Depth: 20}
				lines := lab.Topic{Name: "rt/lines", Size: 1000, Reliable: reliable, Depth: 20}
				for try := 1; ; try++ {
					plain, shaped := besidePlainDDS(t, n, autoRate(5e6), func(_ *testing.T, n *lab.Network, _ *lab.Daemon) [2]lab.Samples {
						return [2]lab.Samples{lastWords(n, stack, report, 1), lastWords(n, stack, lines, 20)}
					})
					if shaped[0].Are(1, 1) && shaped[1].Are(1, 20) {
						return
					}
					t.Logf("received %v of 1 large sample and %v of 20 small ones; without shaperd %v and %v", shaped[0], shaped[1], plain[0], plain[1])
					if try == 3 {
						t.Fatal("last words were lost")
					}
					n = lab.New(t)
				}
			})
		})
	}
}

func TestNothingFollowsAReaderThatLeft(t *testing.T) {
	eachSetup(t, []setup{plainDDS(5e6), autoRate(5e6)}, func(t *testing.T, n *lab.Network, stack lab.Stack, shaperd *lab.Daemon) {
		// Four times the link.
		topic := lab.Topic{Name: "rt/cloud", Size: 25_000, Hz: 100, Reliable: true, KeepAll: true}
		pub, sub := n.Robot.Publisher(stack, topic), n.Base.Subscriber(stack, topic)
		lab.Connect(pub, sub)
		pub.Write(topic, lab.Forever)
		if got := sub.Await(topic, 25, patience); len(got) < 25 || !got.Are(1, len(got)) {
			t.Fatalf("received %v", got)
		}
		sub.Close()
		n.Eventually(patience, "the writer to lose its reader", func() bool {
			now, _ := pub.Matched(topic)
			return now == 0
		})
		before, written := n.Robot.Wire(), len(pub.Writes(topic))
		n.Eventually(patience, "the writer to go on", func() bool { return len(pub.Writes(topic)) > written+100 })
		// One sample may have been on its way out.
		if sent := n.Robot.Wire().Since(before).SentBytes; sent > uint64(2*topic.Size) {
			t.Errorf("%d bytes followed", sent)
		}
		if shaperd != nil && shaperd.Topic(topic).QueuedSamples > 0 {
			t.Errorf("%d samples are still queued", shaperd.Topic(topic).QueuedSamples)
		}
	})
}
