package importer

import (
	"cmp"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/rtps"
)

// defaultDepth is that of both vendors, whose default kind is KEEP_LAST.
const defaultDepth = 1

// A history is what bounded a writer's queue at its controller. Once the queue
// is shaperd's, a rule has to. Elements that the profile lacks are nil.
type history struct {
	controller   *element // where the writer names it
	kind, depth  *element
	sec, nanosec *element // of the lifespan
	text         func(*element) string
}

// bound gives a rule the writer's depth and lifespan.
func (d *draft) bound(rule *config.Topic, h history) {
	rule.KeepLatest, rule.MaxAge = d.keepLatest(rule.Match, h), d.maxAge(h)
}

func (d *draft) keepLatest(match string, h history) int {
	const remedy = "samples wait up to limits.memory, unless the rule has keep_latest or max_age"
	switch kind := strings.TrimSuffix(constant(h.text(h.kind)), "_HISTORY_QOS"); {
	case kind == "KEEP_ALL":
		d.losef(h.kind, "KEEP_ALL: a full queue no longer blocks the writer; %s", remedy)
		return 0
	case kind != "KEEP_LAST" && kind != "":
		d.losef(h.kind, "the history of %s is not known; %s", quote(h.text(h.kind)), remedy)
		return 0
	case h.depth == nil && (config.IsService(match) || config.IsEventStream(rtps.DDSName(match))):
		// ROS 2 gives these a deeper history in code, and the default would lose events.
		d.losef(h.controller, "the depth of %s is set by its node; %s", quote(match), remedy)
		return 0
	case h.depth == nil:
		return defaultDepth
	}
	depth, ok := number(h.text(h.depth))
	if !ok || depth < 1 {
		d.losef(h.depth, "history depth %s is not a count; %s", quote(h.text(h.depth)), remedy)
		return 0
	}
	return int(depth)
}

// maxAge is the lifespan: a sample that has waited so long has expired.
func (d *draft) maxAge(h history) time.Duration {
	sec, secOK := number(cmp.Or(h.text(h.sec), "0"))
	nanosec, nanosecOK := number(cmp.Or(h.text(h.nanosec), "0"))
	if !secOK || !nanosecOK {
		d.losef(cmp.Or(h.sec, h.nanosec), "lifespan: cannot read its duration; set max_age")
		return 0
	}
	if age := connextDuration(sec, nanosec); age > 0 && age <= config.MaxDuration {
		return age
	}
	return 0
}
