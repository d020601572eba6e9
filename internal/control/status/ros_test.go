package status

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestClassify(t *testing.T) {
	for dds, want := range map[string]string{
		"rt/camera/image": "topic /camera/image", "Square": "topic Square", "": "topic " + Unnamed,
		"rq/a/get_parametersRequest": "service /a/get_parameters", "rr/a/get_parametersReply": "service /a/get_parameters",
		"rr/ReplyReply": "service /Reply", "rq/aReply": "topic rq/aReply", "rr/Reply": "topic rr/Reply", "rt/aRequest": "topic /aRequest",
		"rt/arm/move/_action/status": "action /arm/move", "rt/arm/move/_action/feedback": "action /arm/move",
		"rq/move/_action/send_goalRequest": "action /move", "rr/move/_action/get_resultReply": "action /move",
		"rt/move/_action/other": "topic /move/_action/other", "rr/move/_action/otherReply": "service /move/_action/other",
	} {
		if kind, name := Classify(dds); string(kind)+" "+name != want {
			t.Errorf("%q is %s %s, want %s", dds, kind, name, want)
		}
	}
}

func TestROSType(t *testing.T) {
	for dds, want := range map[string]string{
		"sensor_msgs::msg::dds_::Image_":             "sensor_msgs/msg/Image",
		"std_srvs::srv::dds_::Trigger_Request_":      "std_srvs/srv/Trigger",
		"a::action::dds_::Move_GetResult_Response_":  "a/action/Move",
		"a::action::dds_::Move_FeedbackMessage_":     "a/action/Move",
		"a::srv::dds_::Add_Event_":                   "a/srv/Add_Event",
		"rcl_interfaces::msg::dds_::ParameterEvent_": "rcl_interfaces/msg/ParameterEvent",
		"ShapeType": "", "lab::Sample": "", "a::msg::dds_::_": "", "a::msg::dds_::B_\n": "", "": "",
	} {
		if got := ROSType(dds); got != want {
			t.Errorf("%q is %q, want %q", dds, got, want)
		}
	}
}

func TestServicesSumTheirTopics(t *testing.T) {
	part := func(name, typeName, node string, sent uint64) Topic {
		traffic := Traffic{SentSamples: sent}
		return Topic{DDSName: name, Type: typeName, Nodes: []string{node}, Idle: sent == 0, Traffic: traffic, Subscribers: []Subscriber{{Address: "a", Traffic: traffic}}}
	}
	topics := []Topic{
		part("rt/move/_action/status", "action_msgs::msg::dds_::GoalStatusArray_", "/arm", 1),
		part("rt/move", "a::msg::dds_::B_", "/arm", 100),
		part("rr/moveReply", "a::srv::dds_::C_Response_", "/arm", 0),
		part("rq/move/_action/send_goalRequest", "a::action::dds_::Move_SendGoal_Request_", "/app", 2),
	}
	want := []Service{
		{Name: "/move", Kind: KindAction, ROSType: "a/action/Move", Nodes: []string{"/app", "/arm"}, Traffic: Traffic{SentSamples: 3},
			DDSNames: []string{topics[0].DDSName, topics[3].DDSName}},
		{Name: "/move", Kind: KindService, ROSType: "a/srv/C", Nodes: []string{"/arm"}, Idle: true, DDSNames: []string{"rr/moveReply"}},
	}
	if diff := cmp.Diff(want, Services(topics)); diff != "" {
		t.Error(diff)
	}
	if subs := Groups(topics)[0].Subscribers; len(subs) != 1 || subs[0].SentSamples != 3 || topics[0].Subscribers[0].SentSamples != 1 {
		t.Errorf("the action's subscribers: %+v", subs)
	}
}
