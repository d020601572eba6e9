package config

import (
	"net/netip"
	"regexp"
	"strings"
	"testing"
)

func TestTopic(t *testing.T) {
	for _, tt := range []struct {
		pattern, name  string
		matches, drops bool
	}{
		{"/scan", "rt/scan", true, true},
		{"rt/scan", "rt/scan", true, true},
		{"/scan", "rt/scan2", false, false},
		{"/camera/*", "rt/camera/left/raw", true, true},
		{"/camera/*", "rt/camera", false, false},
		{"*/raw", "rt/camera/raw", true, true},
		{"/*", "rq/fooRequest", false, false},
		{"*", "Square", true, true},
		{"*", "rq/fooRequest", true, false},
		{"r*/foo*", "rr/fooReply", true, false},
		{"rr/*", "rr/fooReply", true, true},
		{"*", "ros_discovery_info", true, false},
		{"ros_discovery_info", "ros_discovery_info", true, false},
		{"/*", "rt/tf", true, false},
		{"/tf*", "rt/tf_static", true, false},
		{"*", "rt/rosout", true, false},
		{"/*", "rt/parameter_events", true, false},
		{"/robot1/*", "rt/robot1/tf", true, false},
		{"/*/status", "rt/dock/_action/status", true, false},
		{"/*", "rt/dock/_action/feedback", true, true},
		{"/*", "rt/battery/status", true, true},
		{"/*", "rt/gltf", true, true},
		{"/*", "rt/tf/rate", true, true},
		{"*", "plant/tf", true, true},
		{"/tf", "rt/tf", true, true},
		{"rt/rosout", "rt/rosout", true, true},
		{"/*/tf", "rt/robot1/tf", true, true},
		{"/dock/_action/status", "rt/dock/_action/status", true, true},
		{"*", "", true, false},
		{"/*", "", false, false},
	} {
		rule := Topic{Match: tt.pattern, Controller: "c", Priority: 1, LatencyBudget: 1, MaxAge: 1, KeepLatest: 1, EveryNth: 2, MaxHz: 1, Polled: true, NoCut: true}
		var want Topic
		if tt.drops {
			want = rule
		} else if tt.matches {
			want = Topic{Match: tt.pattern, Controller: "c", Priority: 1, LatencyBudget: 1, NoCut: true}
		}
		if got := (&Config{Topics: []Topic{rule}}).Topic(tt.name); got != want {
			t.Errorf("%q on %q: got %+v, want %+v", tt.pattern, tt.name, got, want)
		}
	}
}

func TestCut(t *testing.T) {
	c := mustParse(t, "topics: [{match: /off, cut: false}, {match: /on, cut: true}, {match: /silent}]")
	for name, want := range map[string]bool{"rt/off": true, "rt/on": false, "rt/silent": false} {
		if got := c.Topic(name).NoCut; got != want {
			t.Errorf("%s: NoCut is %v", name, got)
		}
	}
}

func TestFirstMatchWins(t *testing.T) {
	c := mustParse(t, `
topics: [{match: /a, priority: 1}, {match: "*", priority: 2, max_hz: 1}]
destinations: [{match: 192.0.2.7, mtu: 1001}, {match: 192.0.2.0/24, mtu: 1002}, {match: "fe80::/10", mtu: 1003}]`)
	if got := c.Topic("rt/a"); got != (Topic{Match: "/a", Priority: 1}) {
		t.Errorf("got %+v", got)
	}
	for addr, want := range map[string]int{"192.0.2.7": 1001, "::ffff:192.0.2.8": 1002, "fe80::1%eth0": 1003, "198.51.100.1": 0} {
		if got := c.Destination(netip.MustParseAddr(addr)).MTU; got != want {
			t.Errorf("%s: got %d, want %d", addr, got, want)
		}
	}
}

func FuzzGlob(f *testing.F) {
	f.Add("a*ab*b", "aabb")
	f.Add("a*a", "a")
	f.Add("**x*", "x")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		re, err := regexp.Compile(`(?s)^` + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + `$`)
		if err != nil || CheckPattern(pattern) != nil {
			return
		}
		if got := glob(pattern, name); got != re.MatchString(name) {
			t.Fatalf("glob(%q, %q) = %v", pattern, name, got)
		}
	})
}
