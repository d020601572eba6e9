package config

import (
	"net/netip"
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
		if ddsName == "" || Protected(ddsName) || IsService(ddsName) && !IsService(t.Match) {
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

func (t Topic) withoutDrops() Topic {
	return Topic{Match: t.Match, Controller: t.Controller, Priority: t.Priority, LatencyBudget: t.LatencyBudget}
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
