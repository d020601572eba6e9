package netnstests

import (
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestHeldWriterLooksAliveForAsLongAsItIs(t *testing.T) {
	const lease = time.Second
	setups := []setup{plainDDS(0), autoRate(0)}
	eachSetup(t, setups, func(t *testing.T, n *lab.Network, stack lab.Stack, shaperd *lab.Daemon) {
		// Some writers live by writing. The others write twice, and then only assert.
		var writing, asserting []lab.Topic
		for _, rule := range []string{"held", "polled", "slow"} {
			topic := func(name string, reliable bool) lab.Topic {
				return lab.Topic{Name: "rt/" + rule + "/" + name, Size: 200, Hz: 10, Reliable: reliable, ManualLiveliness: true, Lease: lease}
			}
			writing = append(writing, topic("reliable", true), topic("best_effort", false))
			asserting = append(asserting, topic("asserting", true))
		}
		all := slices.Concat(writing, asserting)
		pub, sub := n.Robot.Publisher(stack, all...), n.Base.Subscriber(stack, all...)
		lab.Connect(pub, sub)
		for _, topic := range writing {
			pub.Write(topic, lab.Forever)
		}
		assertAll := func() {
			for _, topic := range asserting {
				pub.Assert(topic)
			}
			time.Sleep(lease / 10)
		}
		alive := func(topic lab.Topic) bool { return sub.Liveliness(topic).Alive() }
		n.Eventually(patience, "every writer to be alive", func() bool {
			assertAll()
			return !slices.ContainsFunc(all, func(topic lab.Topic) bool { return !alive(topic) })
		})

		began := lab.Now()
		if shaperd != nil {
			shaperd.WriteConfig(autoConfig + `topics:
- {match: /held/*, controller: on_demand}
- {match: /polled/*, polled: true}
- {match: /slow/*, max_hz: 0.5}`)
			assertAll()
			shaperd.CLI("reload")
		}
		for _, topic := range asserting {
			pub.Write(topic, 2)
		}
		for until := lab.Now() + 5*lease/2; lab.Now() < until; {
			assertAll()
		}
		for _, topic := range all {
			if slices.ContainsFunc(sub.Liveliness(topic).Losses(), func(c lab.LivelinessChange) bool { return c.At > began }) {
				t.Errorf("%s lost its liveliness while its writer lived", topic.Name)
			}
		}

		pub.Stop(writing...)
		if !lab.Within(patience, func() bool { return !slices.ContainsFunc(all, alive) }) {
			t.Errorf("%s looks alive after its writer stopped", all[slices.IndexFunc(all, alive)].Name)
		}
	})
}
