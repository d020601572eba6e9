package metrics

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

func scraper(t *testing.T, s *status.Status) func() string {
	server := NewServer(func(context.Context) (status.Status, error) { return *s, nil }, slog.New(slog.DiscardHandler))
	return func() string {
		answer := get(server)
		if answer.Code != http.StatusOK {
			t.Fatal(answer.Code, answer.Body)
		}
		return answer.Body.String()
	}
}

func get(s *Server) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	s.handler.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return answer
}

func wantLines(t *testing.T, text string, lines ...string) {
	t.Helper()
	for _, line := range lines {
		if !strings.Contains(text, "\n"+line+"\n") {
			t.Errorf("no line %s", line)
		}
	}
}

func TestValues(t *testing.T) {
	text := scraper(t, new(apitest.Report()))()
	wantLines(t, text,
		`shaperd_link_up{link="wlan0"} 1`,
		`shaperd_link_up{link="wwan0"} 0`,
		`shaperd_link_rate_bytes_per_second{link="wlan0"} 2.5e+06`,
		`shaperd_link_drops_total{link="wlan0",reason="memory"} 0`,
		`shaperd_destination_loss_ratio{destination="192.0.2.7",link="wlan0"} 0.012`,
		`shaperd_topic_drops_total{reason="unpolled",topic="/map"} 6`,
		`shaperd_topic_polled_subscribers{topic="/map"} 1`,
		`shaperd_topic_writers{topic="/odd\\x1b[2J\"q\"\\n\\u009b\\u202e\\xff"} 1`,
		`shaperd_controller_tokens{controller="telemetry"} 0`,
		`shaperd_verdict{state="overloaded"} 1`,
		`shaperd_verdict{state="well"} 0`,
		`shaperd_topic_acknowledged_samples_total{topic="/odom"} 1496`,
		`shaperd_topic_info{kind="topic",nodes="",ros_name="/diagnostics",rule="/diag*",topic="/diagnostics",type="demo/msg/Sample"} 1`,
		`# TYPE shaperd_gate_dropped_bytes_total counter`,
	)
	if strings.Contains(text, `acknowledged_samples_total{topic="/map"}`) {
		t.Error("a best-effort topic has a count of acknowledgements")
	}
	if line := strings.ReplaceAll(text, "\n", ""); safetext.Escape(line) != line {
		t.Error("the metrics are not printable")
	}
}

func TestLabelsAreBoundedAndStable(t *testing.T) {
	s := apitest.Report()
	scrape := scraper(t, &s)
	scrape()

	// Newcomers sort first, differ only far in, and two escape to the same text.
	crowd := []status.Topic{{Name: "\n"}, {Name: `\n`}}
	for i := range 1000 {
		crowd = append(crowd, status.Topic{Name: fmt.Sprint(strings.Repeat("カ", 300), i)})
		s.Destinations = append(s.Destinations, status.Destination{Link: "wlan0", Address: fmt.Sprintf("2001:db8::%x", i)})
	}
	s.Topics = slices.Concat(crowd, s.Topics)
	text := scrape()
	wantLines(t, text, `shaperd_topic_writers{topic="/odom"} 1`, `shaperd_omitted{kind="topic"} 808`, `shaperd_omitted{kind="destination"} 937`)
	if n := strings.Count(text, "\nshaperd_topic_writers{"); n != maxTopics {
		t.Errorf("%d topics have series", n)
	}
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, "shaperd_") && len(line) > maxLabel+100 {
			t.Fatalf("a line has %d bytes", len(line))
		}
	}
}

func TestIdleServicesGiveWayToACamera(t *testing.T) {
	var s status.Status
	for i := range 2 * maxTopics {
		name := fmt.Sprintf("rr/node%d/get_parametersReply", i)
		s.Topics = append(s.Topics, status.Topic{Name: name, DDSName: name, Idle: true})
	}
	scrape := scraper(t, &s)
	scrape()
	s.Topics[2*maxTopics-1].Idle = false
	s.Topics = append(s.Topics, status.Topic{Name: "/zed", DDSName: "rt/zed", Idle: true}) // nobody subscribes yet
	text := scrape()
	wantLines(t, text, `shaperd_topic_writers{topic="/zed"} 0`, `shaperd_topic_writers{topic="rr/node399/get_parametersReply"} 0`, `shaperd_omitted{kind="topic"} 201`)

	// Nor does a tool that calls every service take the place of a topic in use.
	for i := range s.Topics {
		s.Topics[i].Idle = false
	}
	wantLines(t, scrape(), `shaperd_topic_writers{topic="/zed"} 0`, `shaperd_omitted{kind="topic"} 201`)
}

func TestCountersNeverFall(t *testing.T) {
	s := apitest.Report()
	scrape := scraper(t, &s)
	// A reload removes one of two links that carry the topic.
	for _, step := range [][2]uint64{{100, 100}, {40, 100}, {45, 105}, {0, 105}, {7, 112}} {
		s.Topics[1].SentSamples = step[0]
		wantLines(t, scrape(), fmt.Sprintf(`shaperd_topic_sent_samples_total{topic="/odom"} %d`, step[1]))
	}
}

func TestStuckDaemonFailsTheScrape(t *testing.T) {
	stuck := func(context.Context) (status.Status, error) { return status.Status{}, context.DeadlineExceeded }
	if code := get(NewServer(stuck, slog.New(slog.DiscardHandler))).Code; code != http.StatusInternalServerError {
		t.Errorf("status %d", code)
	}
}

func TestPromtool(t *testing.T) {
	apitest.NeedTool(t, "promtool")
	text := scraper(t, new(apitest.Report()))()
	for _, args := range []string{"check metrics", "check rules ../../../docs/alerts.yml", "test rules testdata/alerts_test.yml"} {
		cmd := exec.Command("promtool", strings.Fields(args)...)
		cmd.Stdin = strings.NewReader(text)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
}

func TestDocsNameRealMetrics(t *testing.T) {
	text := scraper(t, new(apitest.Report()))()
	for _, file := range []string{"alerts.yml", "monitoring.md"} {
		doc, err := os.ReadFile("../../../docs/" + file)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range regexp.MustCompile(`\bshaperd_\w*[a-z]\b`).FindAllString(string(doc), -1) {
			if !strings.Contains(text, "# TYPE "+name+" ") {
				t.Errorf("%s names %s, which does not exist", file, name)
			}
		}
	}
}
