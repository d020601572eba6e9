package apitest

import (
	"strings"

	"github.com/shaperd/shaperd/internal/control/status"
)

// OddName is a topic name with everything that a view must keep as text.
const OddName = "/odd\x1b[2J\"q\"\n\u009b\u202e\xff"

// Report returns the status of a robot with a congested link.
func Report() status.Status {
	camera := status.Traffic{
		OfferedSamples: 900, OfferedBytes: 270e6, SentSamples: 230, SentPackets: 48000, SentBytes: 72e6, RepairPackets: 31,
		CopyPackets:    1200,
		Drops:          status.Drops{Superseded: 668, Incomplete: 1},
		OfferedBitRate: 72e6, SentBitRate: 19.2e6, OfferedHz: 30, SentHz: 7.7, QueuedSamples: 1, QueuedBytes: 300e3, QueueDelaySeconds: 0.128,
		PerSecond: status.Events{Shed: 22.3, Copies: 40},
	}
	odom := status.Traffic{OfferedSamples: 1500, SentSamples: 1500, OfferedBitRate: 288e3, SentBitRate: 331e3, OfferedHz: 50, SentHz: 50,
		AcknowledgedSamples: 1496, PerSecond: status.Events{Acknowledged: 49}}
	held := status.Traffic{OfferedSamples: 30, OfferedBitRate: 9600, OfferedHz: 1, QueuedSamples: 30, QueuedBytes: 36000, QueueDelaySeconds: 29.5}
	unpolled := status.Traffic{OfferedSamples: 6, OfferedBitRate: 1.6e6, OfferedHz: 0.2, Drops: status.Drops{Unpolled: 6}}

	topic := func(name string, t status.Traffic) status.Topic {
		return status.Topic{
			Name: name, DDSName: "rt" + name, Type: "demo::msg::dds_::Sample_", Writers: 1, Traffic: t, Acknowledgements: status.AcksBestEffort,
			Subscribers: []status.Subscriber{{Link: "wlan0", Address: "192.0.2.7", Nodes: []string{"/rviz"}, Traffic: t, Acknowledgements: status.AcksBestEffort}},
		}
	}
	topics := []status.Topic{
		topic("/camera/front/image_raw/compressed", camera), topic("/odom", odom), topic("/diagnostics", held), topic("/map", unpolled),
		topic("/カメラ/前方/画像/圧縮された映像", status.Traffic{}), topic(OddName, status.Traffic{}),
	}
	topics[2].Controller, topics[2].Reliable = "telemetry", true
	topics[3].Subscribers[0].Polled = true
	topics[5].Type, topics[5].Nodes = OddName, []string{strings.ToValidUTF8(OddName, "")}
	topics[0].Type, topics[0].Nodes = "sensor_msgs::msg::dds_::CompressedImage_", []string{"/camera/driver"}
	topics[1].Reliable, topics[1].Acknowledgements, topics[1].Subscribers[0].Acknowledgements = true, status.AcksCounted, status.AcksCounted
	topics[2].Rule, topics[2].Subscribers[0].Controlled = &status.Rule{Match: "/diag*", Effect: "controller telemetry"}, true
	topics[2].Acknowledgements, topics[2].Subscribers[0].Acknowledgements = status.AcksCounted, status.AcksCounted
	var total status.Traffic
	for _, t := range topics {
		total.Add(t.Traffic)
	}

	rate := status.Rate{BitsPerSecond: 20e6, Source: "probe", DelaySeconds: 0.004}
	s := status.Status{
		Version: "1.2.3", UptimeSeconds: 30, Topics: topics,
		Links: []status.Link{
			{Name: "wlan0", Kind: "interface", Up: true, Hook: "tcx", Gate: "kernel", MTU: 1500, Rate: rate, Traffic: total},
			{Name: "wwan0", Kind: "interface"},
		},
		Destinations: []status.Destination{{Link: "wlan0", Address: "192.0.2.7", MTU: 1500, Rate: rate, Loss: 0.012, Traffic: total}},
		Controllers: []status.Controller{
			{Name: "default", Scope: "destination", Scheduling: "edf", MaxTokens: -1, TokensAddedPerPeriod: -1, PeriodSeconds: 1, BytesPerToken: -1},
			{Name: "telemetry", Scope: "destination", Scheduling: "rr", MaxTokens: 20, TokensAddedPerPeriod: 10, PeriodSeconds: -1, BytesPerToken: 1024,
				Buckets: []status.Bucket{{Link: "wlan0", Destination: "192.0.2.7"}}, QueuedSamples: 30, QueuedBytes: 36000},
		},
		Kernel: status.Kernel{DroppedBytes: 5900e3, DroppedPackets: 4100},
		Memory: status.Memory{LimitBytes: 64 << 20, UsedBytes: 1200e3},
	}
	s.Services, s.Verdict = status.Services(s.Topics), status.Judge(s)
	return s
}

// FullReport is Report with an action, a service and a topic that is idle.
func FullReport() status.Status {
	s := Report()
	part := func(ddsName, ddsType string, idle bool) {
		s.Topics = append(s.Topics, status.Topic{
			Name: status.TopicName(ddsName), DDSName: ddsName, Type: ddsType, Reliable: true, Writers: 1, Nodes: []string{"/planner"}, Idle: idle,
		})
	}
	part("rr/navigate/_action/cancel_goalReply", "action_msgs::srv::dds_::CancelGoal_Response_", true)
	part("rt/navigate/_action/feedback", "nav2_msgs::action::dds_::NavigateToPose_FeedbackMessage_", false)
	part("rr/planner/get_parametersReply", "rcl_interfaces::srv::dds_::GetParameters_Response_", true)
	part("rt/plan", "nav_msgs::msg::dds_::Path_", true)
	s.Services = status.Services(s.Topics)
	return s
}
