package rtps

import "strings"

// rosTopicPrefix is what ROS 2 puts before a topic's name on the wire.
const rosTopicPrefix = "rt"

// DDSName returns the name that a topic has on the wire: the ROS name "/a" is
// "rt/a". A name that does not start with a slash is a DDS name already.
func DDSName(name string) string {
	if strings.HasPrefix(name, "/") {
		return rosTopicPrefix + name
	}
	return name
}

// ROSName is the inverse of DDSName. It reports false for a name that is not
// that of a ROS topic, as those of services are not.
func ROSName(dds string) (string, bool) {
	if !strings.HasPrefix(dds, rosTopicPrefix+"/") {
		return "", false
	}
	return dds[len(rosTopicPrefix):], true
}
