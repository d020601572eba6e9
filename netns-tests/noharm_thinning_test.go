package netnstests

import (
	"slices"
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

// cameraTopics returns images, and the camera_info that is written after each.
func cameraTopics(size int) (image, info lab.Topic) {
	image = lab.Topic{Name: "rt/camera/image", Size: size, Hz: 30, Reliable: true, Depth: 10}
	return image, lab.Topic{Name: "rt/camera/camera_info", Size: 400, With: image.Name, Reliable: true, Depth: 10}
}

// expectPaired fails unless the reader of info gets each image's stamp.
func expectPaired(t *testing.T, images lab.Samples, sub *lab.Peer, info lab.Topic) {
	t.Helper()
	var infos lab.Samples
	lab.Within(patience, func() bool {
		infos = sub.Samples(info)
		return len(infos) > 0 && infos[len(infos)-1].Stamp() >= images[len(images)-1].Stamp()
	})
	lone := images.Where(func(image lab.Sample) bool {
		return !slices.ContainsFunc(infos, func(s lab.Sample) bool { return s.Stamp() == image.Stamp() })
	})
	if len(lone) > 0 {
		t.Errorf("images %v have no camera_info: received %v and %v", lone, images, infos)
	}
}

func TestThinnedTopicsWrittenTogetherStillPair(t *testing.T) {
	t.Parallel()
	for name, rule := range map[string]string{"max_hz": "max_hz: 5", "every_nth": "every_nth: 6"} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				image, info := cameraTopics(100_000)
				n.Robot.ShaperdConfig(autoConfig + "topics: [{match: /camera/*, " + rule + "}]")
				pub, viewer := n.Robot.Publisher(stack, image, info), n.Base.Subscriber(stack, image)
				lab.Match(pub, viewer)
				// The topics share neither their sequence numbers nor the moment of subscription.
				pub.Write(info, 1)
				pub.Write(image, lab.Forever)
				viewer.Await(image, 1, patience)
				rectifier := n.Base.Subscriber(stack, info)
				infos := rectifier.Await(info, 1, patience)
				if len(infos) == 0 {
					t.Fatal("no camera_info came")
				}
				const count = 10
				var images lab.Samples
				n.Eventually(patience, "the images", func() bool {
					images = viewer.Samples(image).Where(func(s lab.Sample) bool { return s.Stamp() > infos[0].Stamp() })
					return len(images) >= count
				})
				expectPaired(t, images, rectifier, info)
				if expectRising(t, images); unbroken(images) {
					t.Errorf("received %v: the rule dropped nothing", images)
				}
			})
		})
	}
}
