package netnstests

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
	"github.com/shaperd/shaperd/netns-tests/internal/screenshot"
)

var picture = flag.String("picture", "", "let TestTopShowsARealLink play for longer, and draw its screen in this SVG `file`")

// The README's picture is made, as root, by
//
//	go test ./netns-tests -run TopShows -picture $PWD/docs/top.svg
func TestTopShowsARealLink(t *testing.T) {
	apitest.NeedTool(t, "tmux")
	n := lab.Test(t)
	scan := lab.Topic{Name: "rt/scan", Type: "sensor_msgs::msg::dds_::LaserScan_", Size: 6000, Hz: 15}
	tf := lab.Topic{Name: "rt/tf", Type: "tf2_msgs::msg::dds_::TFMessage_", Size: 400, Hz: 30, Reliable: true, Depth: 100}
	costmap := lab.Topic{Name: "rt/costmap", Type: "nav_msgs::msg::dds_::OccupancyGrid_", Size: 20_000, Hz: 5, Reliable: true, Depth: 5}
	feedback := lab.Topic{Name: "rt/navigate/_action/feedback", Type: "nav2_msgs::action::dds_::NavigateToPose_FeedbackMessage_", Size: 200, Hz: 10, Reliable: true, Depth: 10}
	images := rosImages
	images.Size, images.Reliable, images.Depth = 200_000, true, 5

	shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0}]\ntopics: [{match: '/camera/*', priority: -1}]")
	rviz := n.Base.Peer(lab.Node{Stack: lab.Cyclone, Name: "/rviz", Sub: []lab.Topic{images, rosOdometry, tf, scan, costmap, feedback}})
	node := func(name string, topics ...lab.Topic) *lab.Peer {
		p := n.Robot.Peer(lab.Node{Stack: lab.Cyclone, Name: name, Pub: topics})
		lab.Connect(p, rviz)
		return p
	}
	n.Robot.Publisher(lab.Cyclone, parameterServices(4)...)
	camera := node("/camera", images)
	for name, topics := range map[string][]lab.Topic{"/base": {rosOdometry, tf}, "/lidar": {scan}, "/planner": {costmap, feedback}} {
		p := node(name, topics...)
		for _, topic := range topics {
			p.Write(topic, lab.Forever)
		}
	}
	n.Base.SetLink(lab.Link{Rate: 20e6})

	tmux := func(args ...string) string {
		out, err := exec.Command("tmux", append([]string{"-u", "-f", os.DevNull, "-S", filepath.Join(n.Dir, "tmux")}, args...)...).CombinedOutput()
		if err != nil {
			t.Errorf("tmux %s: %v: %s", args[0], err, out)
		}
		return string(out)
	}
	tmux("new-session", "-d", "-x", "80", "-y", "24", "env", "LC_ALL=C.UTF-8", "NO_COLOR=", n.ShaperdPath(), "top", "--socket", shaperd.Socket)
	t.Cleanup(func() { tmux("kill-server") })
	linger := func(d time.Duration) {
		if *picture != "" {
			time.Sleep(d)
		}
	}
	linger(18 * time.Second)
	camera.Write(images, lab.Forever)
	linger(9 * time.Second)
	n.Base.SetLink(lab.Link{Rate: 14e6, Loss: 0.02})
	linger(10 * time.Second)

	var screen string
	t.Log(awaitText(t, func() string {
		screen = tmux("capture-pane", "-p", "-e", "-N")
		return screenshot.Text(screen)
	},
		`\Aeth0 is overloaded .*, loses .*; shaperd keeps \d of \d topics on time`, `^SENT 1\d\.\dM .* DELAY \d.* LOSS \d`,
		`^>/camera/image_raw +/camera .* \d\d\.\dM`, `^ /scan +/lidar .* b-e `, `^ /navigate +/planner `, `2[45] idle hidden`,
		`^sensor_msgs/msg/Image, reliable, from /camera to /rviz`, `^rule /camera/\*: priority -1; drops: superseded`))
	if *picture != "" {
		if err := os.WriteFile(*picture, []byte(screenshot.SVG("shaperd top", screen, 80)), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}
