package netnstests

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

var (
	rosImages   = lab.Topic{Name: "rt/camera/image_raw", Type: "sensor_msgs::msg::dds_::Image_", Size: 100_000, Hz: 30}
	rosOdometry = lab.Topic{Name: "rt/odom", Type: "nav_msgs::msg::dds_::Odometry_", Size: 720, Hz: 50, Reliable: true, Depth: 10}
)

// parameterServices returns the replies of the six services that each of so many ROS nodes has.
func parameterServices(nodes int) (replies []lab.Topic) {
	for i := range nodes {
		for _, name := range []string{"describe_parameters", "get_parameter_types", "get_parameters", "list_parameters", "set_parameters", "set_parameters_atomically"} {
			replies = append(replies, lab.NewService(fmt.Sprintf("node%d/%s", i, name), 32, 32).Reply)
		}
	}
	return replies
}

// awaitText waits until some text matches every pattern, and returns it.
func awaitText(t *testing.T, read func() string, patterns ...string) (text string) {
	t.Helper()
	missing := func(pattern string) bool { return !regexp.MustCompile("(?m)" + pattern).MatchString(text) }
	if !lab.Within(patience, func() bool { text = read(); return !slices.ContainsFunc(patterns, missing) }) {
		t.Fatalf("no %q in:\n%s", patterns[slices.IndexFunc(patterns, missing)], text)
	}
	return text
}

func TestStatusSpeaksROS(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0}]\nmetrics: {listen: '127.0.0.1:9464'}\ntopics: [{match: '/camera/*', every_nth: 2}]")
		report := func() string { return shaperd.CLI("status") }
		scrape := func() string {
			response, err := n.Robot.HTTP().Get("http://127.0.0.1:9464/metrics")
			if err != nil {
				return err.Error()
			}
			defer response.Body.Close()
			body, _ := io.ReadAll(response.Body)
			return string(body)
		}

		// Idle services take every place that Prometheus has for topics.
		n.Robot.Publisher(stack, parameterServices(35)...)
		awaitText(t, scrape, `^shaperd_omitted{kind="topic"} 10$`)

		goal := lab.NewService("dock/_action/send_goal", 100, 100)
		goal.Request.Type, goal.Reply.Type = "demo::action::dds_::Dock_SendGoal_Request_", "demo::action::dds_::Dock_SendGoal_Response_"
		goal.Request.Hz, goal.Request.ReplyOn = 50, goal.Reply.Name
		feedback := lab.Topic{Name: "rt/dock/_action/feedback", Type: "demo::action::dds_::Dock_FeedbackMessage_", Size: 100, Hz: 50, Reliable: true, Depth: 10}
		robot := n.Robot.Peer(lab.Node{Stack: stack, Name: "/robot/driver", Pub: []lab.Topic{rosImages, rosOdometry, feedback, goal.Reply}, Sub: []lab.Topic{goal.Request}})
		base := n.Base.Peer(lab.Node{Stack: stack, Name: "/rviz", Sub: []lab.Topic{rosImages, rosOdometry, feedback, goal.Reply}, Pub: []lab.Topic{goal.Request}})
		lab.Connect(robot, base)
		lab.Connect(base, robot)
		robot.Write(rosImages, 10)
		robot.Write(feedback, 5)
		base.Write(goal.Request, 5)
		base.Await(goal.Reply, 5, patience)

		// The camera's thinning leaves holes in no other topic, so all that was sent is acknowledged.
		before := shaperd.Topic(rosOdometry).SentSamples
		robot.Write(rosOdometry, 10)
		base.Expect(rosOdometry, 10, patience)
		n.Eventually(patience, "the odometry to be acknowledged", func() bool { return shaperd.Topic(rosOdometry).AcknowledgedSamples >= 10 })
		if odom := shaperd.Topic(rosOdometry); odom.SentSamples != before+10 || odom.AcknowledgedSamples > odom.SentSamples || odom.ROSType != "nav_msgs/msg/Odometry" {
			t.Errorf("odometry: %+v", odom)
		}

		text := awaitText(t, report,
			`^/camera/image_raw .* best-effort .*every_nth \d+\n  sensor_msgs/msg/Image, best-effort, from /robot/driver to /rviz\n  rule /camera/\*: one sample in 2$`,
			`^/odom .*\n  nav_msgs/msg/Odometry, reliable, from /robot/driver to /rviz$`,
			`^/dock .*\n  action demo/action/Dock, from /robot/driver to /rviz$`,
			`^Idle topics, services and actions: 21[01], `) // and perhaps ros_discovery_info
		if t.Log(text); strings.Contains(text, "_action") || strings.Contains(text, "parameters") {
			t.Error("parts of the action, or idle services, have rows")
		}
		awaitText(t, func() string { return shaperd.CLI("status", "--all") }, `^/node34/list_parameters .*\n  service `)
		awaitText(t, scrape, `^shaperd_topic_sent_samples_total{topic="/camera/image_raw"} [1-9]`, `^shaperd_topic_acknowledged_samples_total{topic="/odom"} [1-9]`)
		dock := func(s status.Service) bool {
			return s.Name == "/dock" && s.Kind == status.KindAction && len(s.DDSNames) == 2 && !s.Idle
		}
		if s := shaperd.Status(); !slices.ContainsFunc(s.Services, dock) || len(s.Services) != 211 || shaperd.Topic(goal.Reply).Name != goal.Reply.Name {
			t.Errorf("%d services, and the reply is %+v", len(s.Services), shaperd.Topic(goal.Reply))
		}
	})
}

func TestTheVerdictFollowsTheLink(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		shaperd := n.Robot.Shaperd()
		verdict := func() string { return shaperd.Status().Verdict.Text }
		pub, sub := n.Robot.Publisher(stack, rosImages, rosOdometry), n.Base.Subscriber(stack, rosImages, rosOdometry)
		lab.Connect(pub, sub)
		n.Base.SetLink(lab.Link{Rate: 8e6})
		pub.Write(rosOdometry, lab.Forever)
		sub.Await(rosOdometry, 50, patience)
		awaitText(t, verdict, `^eth0 is well at .*; shaperd holds nothing back$`)

		pub.Write(rosImages, lab.Forever)
		awaitText(t, verdict, `^eth0 is overloaded [2-4]\.\dx.*; shaperd keeps 1 of 2 topics on time$`)
		pub.Stop(rosImages)

		n.Base.SetLink(lab.Link{Loss: 1})
		awaitText(t, verdict, `^eth0 has had no answer from 192.0.2.2 for`)
		n.Base.SetLink(lab.Link{})
		sub.Await(rosOdometry, len(sub.Samples(rosOdometry))+50, patience)
		pub.Stop(rosOdometry)
		pub.Acked(rosOdometry, patience)

		// The reader acknowledges what the outage cost it too, and that must not count.
		arrived, odom := len(sub.Settle(rosOdometry, quiet)), shaperd.Topic(rosOdometry)
		t.Logf("%d sent, %d arrived, %d acknowledged", odom.SentSamples, arrived, odom.AcknowledgedSamples)
		lost := int(odom.SentSamples) - arrived
		if off := int(odom.AcknowledgedSamples) - arrived; lost < 10 || off > lost/2 || off < -arrived/2 {
			t.Errorf("%d sent, %d arrived, %d acknowledged", odom.SentSamples, arrived, odom.AcknowledgedSamples)
		}
	})
}
