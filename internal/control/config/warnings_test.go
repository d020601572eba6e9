package config

import (
	"strings"
	"testing"
)

func withController(t *testing.T, params string) *Config {
	t.Helper()
	return mustParse(t, "interfaces: [{name: a}]\ntopics: [{match: /a, controller: c, keep_latest: 1}]\ncontrollers: {c: {"+params+"}}")
}

func checkWarning(t *testing.T, c *Config, want string) {
	t.Helper()
	if got := c.Warnings(); want == "" && got != nil || want != "" && (len(got) != 1 || !strings.Contains(got[0], want)) {
		t.Errorf("got warnings %q, want %q", got, want)
	}
}

func TestControllerRateAndWarning(t *testing.T) {
	const ten = "tokens_added_per_period: 10, period: 10ms, "
	for _, tt := range []struct{ params, rate, burst, warning string }{
		{ten + "max_tokens: 20, bytes_per_token: 1024", "8.192 Mbit/s (1000 packets/s", "20480 bytes", ""},
		{ten + "max_tokens: 10, bytes_per_token: 1472", "11.78 Mbit/s", "14720 bytes", ""},
		{ten + "max_tokens: 10, bytes_per_token: 8192", "11.78 Mbit/s", "14720 bytes", "rate is 18% of"},
		{ten + "max_tokens: 5, bytes_per_token: 1024", "4.096 Mbit/s", "5120 bytes", "only 5 of the 10"},
		{ten + "bytes_per_token: 1024", "8.192 Mbit/s", "unlimited", "burst is unlimited"},
		{ten + "bytes_per_token: 1024, tokens_leaked_per_period: 9", "8.192 Mbit/s", "unlimited", "burst is unlimited"},
		{ten + "bytes_per_token: 1024, tokens_leaked_per_period: -1", "8.192 Mbit/s", "10240 bytes", ""},
		{ten + "max_tokens: 10", "unlimited", "unlimited", "set bytes_per_token"},
		{"max_tokens: 1, bytes_per_token: 1024", "8.192 kbit/s", "1024 bytes (1 packet)", ""},
		{"max_tokens: 3, bytes_per_token: 1024, period: infinite", "on each trigger, 3072 bytes", "3072 bytes", ""},
		{"max_tokens: 3, bytes_per_token: 1024, period: 0", "unlimited", "3072 bytes", "period 0"},
		{"bytes_per_token: 1024", "unlimited", "unlimited", "tokens are unlimited"},
		{"tokens_leaked_per_period: -1", "unlimited: each 1s, all that is queued", "unlimited", "burst is unlimited"},
	} {
		t.Run(tt.params, func(t *testing.T) {
			c := withController(t, tt.params)
			if got := c.Describe(); !strings.Contains(got, "rate   "+tt.rate) || !strings.Contains(got, "burst  "+tt.burst) {
				t.Errorf("got:\n%s", got)
			}
			checkWarning(t, c, tt.warning)
		})
	}
}

func TestRealRateFollowsTheMTU(t *testing.T) {
	c := withController(t, "max_tokens: 1, bytes_per_token: 1400")
	c.Interfaces[0].MTU = 1280
	if got := c.Flow("c").BitsPerSecond(); got != 8*1252 {
		t.Errorf("got %v", got)
	}
	checkWarning(t, c, "1252 bytes that fit in a packet at MTU 1280")
}

func TestRuleWarnings(t *testing.T) {
	for text, want := range map[string]string{
		`topics: [{match: /a/b}, {match: /a/*}, {match: "*"}]`:         "",
		`topics: [{match: /a*c}, {match: /a*}, {match: "*/c"}]`:        "",
		`topics: [{match: rt/a/*}, {match: /a/*/b}]`:                   `"/a/*/b" can never match: "rt/a/*" comes first`,
		`topics: [{match: camera/image}]`:                              `write "/camera/image"`,
		`topics: [{match: /camera/.*}]`:                                "only * is special",
		`topics: [{match: /camera/}]`:                                  "end with /*",
		`topics: [{match: ros_discovery_info, polled: true}]`:          "never filtered",
		`topics: [{match: /tf, max_hz: 10}]`:                           "separate event",
		`topics: [{match: "*/rosout", keep_latest: 1}]`:                "separate event",
		`topics: [{match: /tf, priority: 1}, {match: /*, max_hz: 1}]`:  "",
		`destinations: [{match: 192.0.2.7}, {match: 192.0.2.0/24}]`:    "",
		`destinations: [{match: 192.0.2.0/24}, {match: 192.0.2.7}]`:    "192.0.2.7/32 can never match",
		`controllers: {c: {max_tokens: 1, bytes_per_token: 1024}}`:     "shapes nothing",
		`poll: {listen: ":7399"}`:                                      "poll.allow",
		`poll: {allow: 192.0.2.7}`:                                     "without poll.listen",
		"poll: {listen: 'localhost:7399'}\nmetrics: {listen: ':7399'}": "same port",
		`- {name: b, rate: 1mbit, min_rate: 1kbit}`:                    "no effect beside a fixed rate",
	} {
		t.Run(text, func(t *testing.T) { checkWarning(t, mustParse(t, "interfaces:\n- name: a\n"+text), want) })
	}
	checkWarning(t, Default(), "nothing is shaped")
}

func TestUnboundedQueueWarning(t *testing.T) {
	const (
		slow        = "controllers: {c: {max_tokens: 1, bytes_per_token: 1024}}\n"
		destination = slow + "destinations: [{match: 192.0.2.7, controller: c}]\n"
		relay       = "relays: [{listen: ':7500', to: '192.0.2.7:7500', controller: on_demand}]\n"
	)
	for text, want := range map[string]string{
		slow + `topics: [{match: /a, controller: c}]`:                                     `topic "/a": nothing bounds its queue at controller c`,
		slow + `topics: [{match: /a, controller: c, max_hz: 5}]`:                          "add keep_latest or max_age to the rule",
		slow + `topics: [{match: /a, controller: c, max_age: 1s}]`:                        "",
		slow + `topics: [{match: /tf, controller: c}]`:                                    "",
		slow + `topics: [{match: /*}, {match: /a, controller: c}]`:                        "can never match",
		`topics: [{match: /a, controller: on_demand}]`:                                    "controller on_demand",
		`topics: [{match: /a, controller: fixed_rate}, {match: /b, controller: default}]`: "",
		destination: "destination 192.0.2.7/32: nothing bounds",
		destination + `topics: [{match: /a, keep_latest: 1}]`:                                `end topics with a rule such as {match: "*", max_age: 2s}`,
		destination + `topics: [{match: "*", max_age: 2s}]`:                                  "",
		destination + `topics: [{match: /a, priority: 1}, {match: "*", max_age: 2s}]`:        `such as "/a"`,
		destination + `topics: [{match: /a, controller: default}, {match: /*, max_age: 2s}]`: "",
		relay: "relay 0.0.0.0:7500: nothing bounds",
		relay + `topics: [{match: "*", keep_latest: 1}]`: "",
	} {
		t.Run(text, func(t *testing.T) { checkWarning(t, mustParse(t, "interfaces: [{name: a}]\n"+text), want) })
	}
}
