package netnstests

import (
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestWildcardRuleSparesTopicsWhoseEverySampleCounts(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		topic := func(name string, durable bool) lab.Topic {
			return lab.Topic{Name: "rt/" + name, Size: 200, Hz: 20, Burst: 5, Reliable: true, Depth: 100, TransientLocal: durable}
		}
		scan := topic("scan", false)
		spared := []lab.Topic{
			topic("tf", false), topic("tf_static", true), topic("rosout", true),
			topic("parameter_events", false), topic("dock/_action/status", true),
		}
		all := append([]lab.Topic{scan}, spared...)
		shaperd := n.Robot.ShaperdConfig(autoConfig)
		pub, sub := n.Robot.Publisher(stack, all...), n.Base.Subscriber(stack, all...)
		connectThen(shaperd, autoConfig+"topics: [{match: /*, max_hz: 10}]", pub, sub)
		for _, topic := range all {
			pub.Write(topic, 50)
		}
		for _, topic := range spared {
			sub.Expect(topic, 50, patience)
		}
		if got := sub.Await(scan, 3, patience); !skipsAhead(got) {
			t.Errorf("%s: received %v, which the rule should thin", scan.Name, got)
		}
	})
}
