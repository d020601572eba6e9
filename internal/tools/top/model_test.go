package top

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/gdamore/tcell/v2"
	"github.com/rivo/uniseg"

	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

const camera = "/camera/front/image_raw/compressed"

func sample() *model {
	m := newModel(unicodeGlyphs, false)
	m.report(apitest.FullReport(), nil)
	return m
}

// typed presses a key for each character, and draws after each as Run does.
func (m *model) typed(keys string) (requests int) {
	for _, char := range keys {
		if m.press(tcell.NewEventKey(tcell.KeyRune, char, tcell.ModNone)) != nil {
			requests++
		}
		m.lines()
	}
	return requests
}

func (m *model) rows() []*row {
	rows, _ := m.visible()
	return rows
}

func (l line) String() (text string) {
	for _, s := range l {
		text += s.text
	}
	return text
}

// expect checks the screen against patterns.
func (m *model) expect(t *testing.T, patterns ...string) {
	t.Helper()
	screen := ""
	for _, l := range m.lines() {
		screen += strings.TrimRight(l.String(), " ") + "\n"
	}
	t.Logf("\n%s", screen)
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(screen) {
			t.Errorf("no %q on the screen", pattern)
		}
	}
}

func TestSortAndFilter(t *testing.T) {
	for keys, want := range map[string][]string{
		"/ma\r":            {camera, "/map"}, // by offered rate
		"/demo\rs":         {"/odom", "/diagnostics", "/map", "/カメラ/前方/画像/圧縮された映像"},
		"/ma\rsr":          {"/map", camera},
		"/MAPx\x7f\r\r":    {"/map", "192.0.2.7"},
		"2/odom":           {"192.0.2.7", "/odom"},
		"/zzz\r\x1b\t\t":   {"wlan0", "wwan0 (waiting)"},
		"/zzz":             nil,
		"/driver":          {camera},
		"/CompressedImage": {camera},
		"/planner\r":       {"/navigate"},
		"/planner\r\r":     {"/navigate", "/navigate/_action/feedback", "rr/navigate/_action/cancel_goalReply"},
		"/planner\ra":      {"/navigate", "/plan", "/planner/get_parameters"},
	} {
		m := sample()
		m.typed(keys)
		var got []string
		for _, r := range m.rows() {
			got = append(got, r.name)
		}
		if !slices.Equal(got, want) {
			t.Errorf("after %q: %q, want %q", keys, got, want)
		}
	}
}

func TestSortingVisitsEachColumnOnTheScreen(t *testing.T) {
	m := sample()
	m.width = 160
	var got []string
	for range 13 {
		m.typed("s")
		got = append(got, m.panes[topicsTab].sortBy)
	}
	if want := "SENT HZ ACKED DELAY DROP REPAIR TOKENS POLL name NODE RULE TYPE OFFER"; strings.Join(got, " ") != want {
		t.Errorf("got %q, want %s", got, want)
	}
}

func TestCursorFollowsItsRow(t *testing.T) {
	m := sample()
	m.typed("j")
	s := apitest.Report()
	s.Topics[3].OfferedBitRate = 1e9
	m.report(s, nil)
	if r := m.rows()[m.panes[topicsTab].cursor]; r.name != "/map" {
		t.Errorf("the cursor moved to %s", r.name)
	}
}

func TestNoSingleKeyStopsATopic(t *testing.T) {
	for keys, want := range map[string]int{
		"+": 0, "p": 0, "p\r": 0, "p-1\r": 0, "p3\x1b": 0, "2p0\r": 0, "p0\r": 1, "j+": 1, "dp0\r": 1, "/navigate\rp0\r": 0,
	} {
		if got := sample().typed(keys); got != want {
			t.Errorf("%q made %d requests, want %d", keys, got, want)
		}
	}
}

func TestTheFirstScreen(t *testing.T) {
	m := sample()
	m.expect(t, `\Awlan0 is overloaded 3.7x, loses 1.2%; shaperd keeps 2 of 4 topics on time$`,
		`^SENT 19.5M +0 to 20.0M  DELAY 132ms +0 to 150ms  LOSS 1.2% +0 to 5.0%$`, // and not the 30 s that a controller holds
		`^>/cam.*compressed +72.0M 19.2M +7.70 +b-e 128ms`, `^ /odom .* 50 +49 `, `1 of 7, by OFFER, 2 idle hidden`,
		`^sensor_msgs/msg/CompressedImage, best-effort, from /camera/driver to /rviz$`)
	m.width = 160
	m.expect(t, `^>`+camera+` +/camera/driver +sensor_msgs/msg/CompressedImage `, `^ /diagnostics +/diag\* `)
	m.width, m.height = minWidth, minHeight
	m.expect(t, `^SENT 19.5M`, `^ /map .* 0$`, `^q quit`)
}

func TestDetails(t *testing.T) {
	m := sample()
	m.typed("d")
	m.expect(t, `^`+camera+`$`, `^no rule$`, `^SENT 19.2M`, `230 sent; best-effort readers acknowledge nothing`, `superseded 668`, `^ +192.0.2.7 +/rviz `)
	m.typed("\x1bjjd")
	m.expect(t, `1500 sent, 1496 acknowledged`)
	m.height = minHeight
	m.expect(t, `^/odom$`)
	m.typed("G")
	m.expect(t, `^ +192.0.2.7 `)
	m.report(status.Status{}, nil)
	m.expect(t, `It has gone`)
	if m.typed("p0\r") != 0 {
		t.Error("a topic that has gone was polled")
	}
}

func TestTrends(t *testing.T) {
	m, s := sample(), apitest.Report()
	s.UptimeSeconds += 2
	s.Topics[0].Drops.Superseded += 44
	s.Topics[0].Drops.Duplicate += 10
	s.Topics[0].RepairPackets += 6
	s.Topics[0].SentBitRate /= 2
	m.report(status.Status{}, errors.New("gone"))
	m.expect(t, `\ASTALE, retrying: gone`, `^SENT unknown`)
	m.report(s, nil)
	m.width = 200
	m.expect(t, ` 128ms +22 +3 +- +- +▆ ▃$`)

	s.UptimeSeconds = 1
	m.report(s, nil)
	if trend := m.rows()[0].trend; len(trend.sent) != 1 || trend.dropRate != 0 {
		t.Errorf("after a restart: %+v", trend)
	}
	for range 2 * trendLength {
		m.report(s, nil)
	}
	if n := len(m.rows()[0].trend.sent); n != trendLength {
		t.Errorf("%d values kept", n)
	}
	if m.report(status.Status{}, nil); len(m.trends) != 0 {
		t.Errorf("%d trends outlived their rows", len(m.trends))
	}
}

func TestLossThatNothingMeasuresIsNotZero(t *testing.T) {
	m, s := sample(), apitest.Report()
	d := &s.Destinations[0]
	d.Loss, d.Rate.Source, d.AcknowledgedSamples = 0, "fixed", 0
	m.report(s, nil)
	m.expect(t, `LOSS unknown`)
}

func TestAcknowledgementsThatNobodyAskedForAreNotZero(t *testing.T) {
	m, s := sample(), apitest.Report()
	s.Topics[1].PerSecond.Acknowledged = 0
	m.report(s, nil)
	m.expect(t, `^ /odom .* 331k +50 +0 `)
	s.Topics[1].UnaskedSamples = 400
	m.report(s, nil)
	m.expect(t, `^ /odom .* 331k +50 +later `)
}

func TestChart(t *testing.T) {
	got := fmt.Sprint(unicodeGlyphs.chart(series{0, math.NaN(), 0.01, 4, 8, 12, 16}, 16, 8, 2, plain))
	if want := "[      ▄█  ▁ ▁▄███]"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestFitWideCharacters(t *testing.T) {
	for width := range 40 {
		got := fit("/カメラ/前方/画像/圧縮された映像", width)
		if uniseg.StringWidth(got) != width || width >= 8 && !strings.HasSuffix(strings.TrimSpace(got), "像") {
			t.Errorf("in %d cells: %q", width, got)
		}
	}
}

// FuzzScreen holds that no keys, name or size make the view crash, overflow or
// show anything but text.
func FuzzScreen(f *testing.F) {
	for _, keys := range []string{"", "G\rG", "Gkp12", "2\rjjjjj", "3Gd", "4\rjd", "dG", "ssssssssssa", "?G", "/\xffカ"} {
		for _, size := range [][2]uint8{{80, 24}, {60, 12}, {60, 18}, {200, 60}, {1, 1}} {
			for _, name := range []string{apitest.OddName, strings.Repeat("/カメラ👩‍👩‍👧e\u0301", 500)} {
				f.Add(keys, name, size[0], size[1])
			}
		}
	}
	f.Fuzz(func(t *testing.T, keys, name string, width, height uint8) {
		m, s := sample(), apitest.FullReport()
		topic := &s.Topics[0]
		topic.Name, topic.Type, topic.Nodes, topic.Rule = name, name, []string{name}, &status.Rule{Match: name, Effect: name}
		s.Links[0].Name, s.Version, s.Verdict.Text = name, name, name
		m.width, m.height = int(width), int(height)
		m.report(s, nil)
		m.typed(keys)
		lines, fits := m.lines(), m.width >= minWidth && m.height >= minHeight
		if fits && len(lines) != m.height {
			t.Errorf("%d lines", len(lines))
		}
		for _, l := range lines {
			if text := l.String(); safetext.Escape(text) != text || fits && l.width() > m.width {
				t.Errorf("in %d cells: %q", width, text)
			}
		}
	})
}
