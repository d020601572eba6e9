package netnstests

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestATopicsRateThinsItAndSparesTheRest(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		const written, bytesPerSecond = 90, 4e6 / 8
		images := lab.Topic{Name: "rt/camera/image", Size: 50_000, Hz: 30, Reliable: true, Depth: 5}
		shaperd := n.Robot.ShaperdConfig(autoConfig)
		pub, sub := n.Robot.Publisher(stack, images, lab.Odometry), n.Base.Subscriber(stack, images, lab.Odometry)
		connectThen(shaperd, autoConfig+"topics: [{match: /camera/*, rate: 4mbit}]", pub, sub)
		began := time.Now()
		pub.Write(images, written)
		pub.Write(lab.Odometry, 100)
		got := awaitLast(n, sub, images, written)
		most := int(time.Since(began).Seconds()*bytesPerSecond) / images.Size
		if len(got) > most || len(got) < 20 || !skipsAhead(got) {
			t.Errorf("received %v, where the rate has room for %d", got, most)
		}
		sub.Expect(lab.Odometry, 100, patience)
	})
}
