package status

import (
	"cmp"

	"github.com/shaperd/shaperd/rtps"
)

// TopicName returns the name by which a topic is shown.
func TopicName(ddsName string) string {
	if name, ok := rtps.ROSName(ddsName); ok {
		return name
	}
	return cmp.Or(ddsName, Unnamed)
}
