package netnstests

import (
	"regexp"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestWalkThroughGivesAPictureItsInfoAndAMap(t *testing.T) {
	page := manualPages(t)["../docs/ros2.md"]
	config := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(page)
	commands := regexp.MustCompile("(?m)^curl .*").FindAllString(page, -1)
	if config == nil || commands == nil {
		t.Fatal("the walk-through has no config, or no curl command")
	}
	local := strings.NewReplacer("wlan0", lab.Uplink, "robot:7399", "192.0.2.1:7399", "curl ", "curl --noproxy '*' --fail ")
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		image, info := cameraTopics(150_000)
		grid := latched("map", 200_000)
		setup{rate: 10e6, config: local.Replace(config[1])}.start(n)
		pub := n.Robot.Publisher(stack, image, info, grid, lab.Odometry)
		pub.Write(grid, 1)
		pub.Write(image, lab.Forever)
		pub.Write(lab.Odometry, lab.Forever)
		rviz := n.Base.Subscriber(stack, append(bestEffort(image, info), grid, lab.Odometry)...)

		// expectPicture watches images that are written from now on.
		expectPicture := func(count int) {
			t.Helper()
			var images lab.Samples
			from := lab.Now()
			if !lab.Within(patience, func() bool {
				images = rviz.Samples(image).Where(func(s lab.Sample) bool { return s.Stamp() > from })
				return len(images) >= count
			}) {
				t.Fatalf("the picture stands still: received %v", rviz.Samples(image))
			}
			expectRising(t, rviz.Samples(image))
			expectPaired(t, images, rviz, info)
		}
		rviz.Await(info, 1, patience)
		expectPicture(8)
		if got := rviz.Samples(grid); len(got) > 0 {
			t.Errorf("the map came without a poll: %v", got)
		}
		for _, command := range commands {
			n.Base.Sh(local.Replace(command))
		}
		expectOnly(t, rviz, grid, 1)
		expectPicture(3)
		if got := rviz.Samples(lab.Odometry); !unbroken(got) {
			t.Errorf("odometry: received %v", got)
		}
	})
}
