package config

import (
	"strings"
	"testing"
)

func TestDescribeListsTheTopicRules(t *testing.T) {
	got := mustParse(t, `topics:
- {match: /camera/*, rate: 2mbit, max_hz: 2.5, every_nth: 3, copies: 2, cut: false}
- {match: /odom, priority: -1, latency_budget: 20ms, copies: off}
- {match: /scan}`).Describe()
	const want = `topic /camera/*: one sample in 3, at most 2.5 Hz, at most 2 Mbit/s to each destination, each packet 2 times to best-effort readers, not cut
topic /odom: priority -1, latency budget 20ms, no copies
topic /scan: no limits, and no later rule applies
`
	if got != want {
		t.Errorf("got:\n%swant:\n%s", got, want)
	}
}

func TestAROSNameWithoutItsSlashIsWarnedOf(t *testing.T) {
	for pattern, want := range map[string]string{
		"odom": `write "/odom"`, "odom*": `write "/odom*"`, "camera/*": `write "/camera/*"`, "rt": `write "/rt"`,
		"/odom": "", "rt/odom": "", "*odom": "", "r*": "", "rq/*": "", "ros_discovery_info": "",
	} {
		checkWarning(t, mustParse(t, `{interfaces: [{name: a}], topics: [{match: "`+pattern+`", priority: 1}]}`), want)
	}
}

func TestATopicsRate(t *testing.T) {
	c := mustParse(t, `topics: [{match: "*", rate: 2mbit}]`)
	for name, want := range map[string]int64{"rt/scan": 2e6, "rt/tf": 2e6, "rr/aReply": 2e6, "": 2e6, "ros_discovery_info": 0} {
		if got := c.Topic(name).Rate; got != want {
			t.Errorf("%q has %d bit/s, want %d", name, got, want)
		}
	}
	for rule, want := range map[string]string{"rate: 1mbit, controller: on_demand": "keep one", "rate: auto": "rate", "rate: 2mbps": "bytes to tc"} {
		if _, err := Parse("f", []byte("topics: [{match: /a, "+rule+"}]")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", rule, err, want)
		}
	}
}
