package config

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/rtps"
)

// Topic returns the first rule that matches a DDS topic name, or the zero
// Topic. The empty name is an unnamed writer's, which only "*" matches. The
// fields that drop samples are cleared where dropping is not allowed.
func (c *Config) Topic(ddsName string) Topic {
	for _, t := range c.Topics {
		if !glob(rtps.DDSName(t.Match), ddsName) {
			continue
		}
		if Protected(ddsName) {
			t.Rate = 0 // the ROS graph must not wait behind the rule's other topics
		}
		if t.spares(ddsName) {
			return t.withoutDrops()
		}
		return t
	}
	return Topic{}
}

// Destination returns the first rule that covers addr, or the zero Destination.
func (c *Config) Destination(addr netip.Addr) Destination {
	addr = addr.Unmap().WithZone("")
	for _, d := range c.Destinations {
		if d.Match.Contains(addr) {
			return d
		}
	}
	return Destination{}
}

// Protected reports whether a topic is never filtered, because the ROS graph
// depends on each of its samples.
func Protected(ddsName string) bool { return ddsName == "ros_discovery_info" }

// IsService reports whether a DDS name is that of a ROS service's requests or replies.
func IsService(name string) bool {
	return strings.HasPrefix(name, "rq/") || strings.HasPrefix(name, "rr/")
}

// IsEventStream reports whether a DDS name is that of a standard ROS topic, in
// any namespace, on which each message is a separate event and not a newer state.
func IsEventStream(ddsName string) bool {
	_, ros := rtps.ROSName(ddsName)
	return ros && namesEventStream(ddsName)
}

var eventStreams = []string{"/tf", "/tf_static", "/rosout", "/parameter_events", "/_action/status"}

// namesEventStream reports whether a name or a pattern spells out an event
// stream. A pattern may leave the namespace open.
func namesEventStream(s string) bool {
	return slices.ContainsFunc(eventStreams, func(end string) bool { return strings.HasSuffix(s, end) })
}

// spares reports whether the rule must not drop samples of a topic that it matches.
func (t Topic) spares(ddsName string) bool {
	return ddsName == "" || Protected(ddsName) ||
		IsService(ddsName) && !IsService(t.Match) ||
		IsEventStream(ddsName) && !namesEventStream(t.Match)
}

func (t Topic) withoutDrops() Topic {
	return Topic{Match: t.Match, Controller: t.Controller, Rate: t.Rate, Priority: t.Priority, LatencyBudget: t.LatencyBudget, NoCut: t.NoCut, Copies: t.Copies}
}

// glob reports whether name matches pattern, in which * stands for any text.
// Taking each literal part at its first occurrence needs no backtracking.
func glob(pattern, name string) bool {
	part, pattern, star := strings.Cut(pattern, "*")
	if !star {
		return name == part
	}
	name, ok := strings.CutPrefix(name, part)
	for ok {
		if part, pattern, star = strings.Cut(pattern, "*"); !star {
			return strings.HasSuffix(name, part)
		}
		_, name, ok = strings.Cut(name, part)
	}
	return false
}
