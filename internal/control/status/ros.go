package status

import (
	"cmp"
	"regexp"

	"github.com/shaperd/shaperd/rtps"
)

// A Kind is what a DDS topic is, or is part of, to ROS.
type Kind string

// The kinds. A topic that is not ROS's is a KindTopic.
const (
	KindTopic   Kind = "topic"
	KindService Kind = "service"
	KindAction  Kind = "action"
)

// How ROS 2 spells services, actions and types in DDS.
var (
	actionTopic  = regexp.MustCompile(`^(?:rt(/.+)/_action/(?:feedback|status)|rq(/.+)/_action/(?:send_goal|cancel_goal|get_result)Request|rr(/.+)/_action/(?:send_goal|cancel_goal|get_result)Reply)$`)
	serviceTopic = regexp.MustCompile(`^(?:rq(/.+)Request|rr(/.+)Reply)$`)
	rosType      = regexp.MustCompile(`^(\w+)::(msg|srv|action)::dds_::(\w+)_$`)
	// The name of a ROS type has no underscore, so what follows one names a part.
	typePart = regexp.MustCompile(`(?:_SendGoal|_GetResult)?_(?:Request|Response)$|_FeedbackMessage$`)
)

// TopicName returns the name by which a topic is shown.
func TopicName(ddsName string) string {
	if name, ok := rtps.ROSName(ddsName); ok {
		return name
	}
	return cmp.Or(ddsName, Unnamed)
}

// Classify returns the topic, service or action that a DDS topic belongs to.
func Classify(ddsName string) (kind Kind, name string) {
	if m := actionTopic.FindStringSubmatch(ddsName); m != nil {
		return KindAction, cmp.Or(m[1:]...)
	}
	if m := serviceTopic.FindStringSubmatch(ddsName); m != nil {
		return KindService, cmp.Or(m[1:]...)
	}
	return KindTopic, TopicName(ddsName)
}

// ROSType returns a DDS type as ROS spells it, such as "sensor_msgs/msg/Image",
// or "" if it is not ROS's. A request or a reply has the type of its service or action.
func ROSType(ddsType string) string {
	m := rosType.FindStringSubmatch(ddsType)
	if m == nil {
		return ""
	}
	if m[2] != "msg" {
		m[3] = typePart.ReplaceAllString(m[3], "")
	}
	return m[1] + "/" + m[2] + "/" + m[3]
}
