package inspect

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/rtps"
)

func suggestion(t *testing.T, r *Report, rate int64) *config.Config {
	t.Helper()
	var err error
	if r.SuggestedConfig, err = r.Suggest("", rate); err != nil {
		t.Fatal(err)
	}
	c, err := config.Parse("suggested", []byte(r.SuggestedConfig))
	if err != nil || c.Interfaces[0].Rate != rate {
		t.Fatalf("%v, %+v\n%s", err, c, r.SuggestedConfig)
	}
	// A plain DDS name draws the warning that it is no ROS name, and nothing else may.
	ros := *c
	ros.Topics = slices.DeleteFunc(slices.Clone(c.Topics), func(rule config.Topic) bool { return !strings.HasPrefix(rule.Match, "/") })
	if len(ros.Warnings()) > 0 || len(c.Warnings()) != len(c.Topics)-len(ros.Topics) {
		t.Fatalf("%q\n%s", c.Warnings(), r.SuggestedConfig)
	}
	return c
}

func TestSuggestionSharesTheLink(t *testing.T) {
	s := newScript()
	s.stream(rtps.Endpoint{Topic: "rt/odom"}, 50, 200)
	s.stream(rtps.Endpoint{Topic: "rt/image"}, 30, 40000)
	s.stream(rtps.Endpoint{Topic: "points"}, 10, 20000)
	r := read(t, s.file(t, format{link: rawIP.link, headers: rawIP.headers, ng: true}))
	if c := suggestion(t, r, 100e6); len(c.Topics) != 0 || c.Interfaces[0].Name != "wwan0" {
		t.Errorf("on a fast link:\n%s", r.SuggestedConfig)
	}
	c, load := suggestion(t, r, 2e6), 0.0
	for _, topic := range r.Topics {
		if rule := c.Topic(topic.DDSName); rule.MaxHz > 0 {
			topic.BitRate *= rule.MaxHz / topic.Hz
		}
		load += topic.BitRate
	}
	if len(c.Topics) != 2 || c.Topic("rt/odom").MaxHz != 0 || load > 2e6*usable || load < 1.5e6 {
		t.Errorf("on a slow link, a load of %.0f:\n%s", load, r.SuggestedConfig)
	}
	if _, err := r.Suggest("no good", 2e6); err == nil {
		t.Error("a bad interface name was accepted")
	}
}

func TestSuggestionSparesWhatMustNotBeDropped(t *testing.T) {
	s := newScript()
	for _, e := range []rtps.Endpoint{{}, {Topic: "ros_discovery_info"}, {Topic: "rr/aReply"}, {Topic: "rt/map", Durability: 1}, {Topic: "rt/*"}, {Topic: "/a"}} {
		s.stream(e, 10, 4000)
	}
	r := read(t, s.file(t, rawIP))
	if c := suggestion(t, r, 100e3); len(c.Topics) != 0 || strings.Count(r.SuggestedConfig, "no rule") != 6 {
		t.Error(r.SuggestedConfig)
	}
}

func expectOnlyText(t *testing.T, r *Report) {
	t.Helper()
	var encoded strings.Builder
	if err := safetext.WriteJSON(&encoded, r); err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{r.String(), encoded.String()} {
		if strings.ContainsFunc(text, func(c rune) bool { return c != '\n' && !unicode.IsGraphic(c) }) {
			t.Errorf("control characters in %q", text)
		}
	}
}

func TestHostileNamesStayText(t *testing.T) {
	const quoted = `a": &b #c 'd`
	names := map[string]bool{"rt/\x1b[2J\u009b\u202e\t": true, "x\nmetrics:\n  listen: 0.0.0.0:1": true, quoted: true}
	s := newScript()
	for name := range names {
		s.stream(rtps.Endpoint{Topic: name}, 10, 4000)
	}
	r := read(t, s.file(t, rawIP))
	if c := suggestion(t, r, 100e3); c.Metrics.Listen != "" || len(c.Topics) != 1 || c.Topic(quoted).KeepLatest != 1 {
		t.Error(r.SuggestedConfig)
	}
	expectOnlyText(t, r)
	if lines := strings.Count(r.table(), "\n"); lines != 1+len(names) {
		t.Errorf("%d lines:\n%s", lines, r.table())
	}
	var decoded Report
	if encoded, err := json.Marshal(r); err != nil || json.Unmarshal(encoded, &decoded) != nil || len(decoded.Topics) != len(names) {
		t.Fatalf("JSON: %v, %+v", err, decoded)
	}
	for _, topic := range decoded.Topics {
		if !names[topic.DDSName] {
			t.Errorf("JSON changed a name to %q", topic.DDSName)
		}
	}
}
