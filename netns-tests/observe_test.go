package netnstests

import (
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestObserveNamesTrafficAndChangesNothing(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		scans := lab.Topic{Name: "rt/scan", Size: 10_000, Hz: 50, KeepAll: true}
		shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0, rate: 100kbit}]\ntopics: [{match: /scan, polled: true}]", "--observe")
		pub, sub := n.Robot.Publisher(stack, scans), n.Base.Subscriber(stack, scans)
		lab.Connect(pub, sub)
		before, fragments := shaperd.Topic(scans), n.Robot.Fragments()
		pub.Write(scans, 20)
		sub.Expect(scans, 20, patience)
		if n.Robot.Fragments()-fragments < 20*7 {
			t.Error("the samples did not leave in the writer's own IP fragments")
		}
		n.Eventually(patience, "twenty samples to be counted", func() bool {
			s := shaperd.Topic(scans)
			return s.Name == "/scan" && s.OfferedSamples-before.OfferedSamples == 20 && s.SentBytes-before.SentBytes > 20*10_000
		})
	})
}
