package top

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/charmbracelet/x/ansi"

	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

func sample() *model {
	m := newModel(theme{colour: true, bars: []rune(" ▁▂▃▄▅▆▇█")})
	m.report(apitest.Report(), nil)
	return m
}

func (m *model) typed(keys string) (requests int) {
	readKeys(strings.NewReader(keys), func(k key) {
		if m.press(k) != nil {
			requests++
		}
	})
	return requests
}

func (m *model) names() (names []string) {
	for _, r := range m.visible() {
		names = append(names, r.name)
	}
	return names
}

func TestSortAndFilter(t *testing.T) {
	const camera = "/camera/front/image_raw/compressed"
	for keys, want := range map[string][]string{
		"/m\r":           {camera, "/map", "/odom"}, // by offered rate
		"/m\rs":          {camera, "/odom", "/map"},
		"/m\rsr":         {"/map", "/odom", camera},
		"/MAPx\x7f\r\r":  {"/map", "192.0.2.7"},
		"2/odom":         {"192.0.2.7", "/odom"},
		"/zzz\r\x1b\t\t": {"wlan0", "wwan0 (waiting)"},
		"/zzz":           nil,
	} {
		m := sample()
		m.typed(keys)
		if got := m.names(); !slices.Equal(got, want) {
			t.Errorf("after %q: %q, want %q", keys, got, want)
		}
	}
}

func TestCursorFollowsItsRow(t *testing.T) {
	m := sample()
	m.typed("\x1b[B")
	s := apitest.Report()
	s.Topics[3].OfferedBitRate = 1e9
	m.report(s, nil)
	if r := m.visible()[m.panes[topicsTab].cursor]; r.name != "/map" {
		t.Errorf("the cursor moved to %s", r.name)
	}
}

func TestNoSingleKeyStopsATopic(t *testing.T) {
	for keys, want := range map[string]int{"+": 0, "p": 0, "p\r": 0, "p-1\r": 0, "p3\x1b": 0, "2p0\r": 0, "p0\r": 1, "j+": 1} {
		if got := sample().typed(keys); got != want {
			t.Errorf("%q made %d requests, want %d", keys, got, want)
		}
	}
}

func TestTrends(t *testing.T) {
	m, s := sample(), apitest.Report()
	s.UptimeSeconds += 2
	s.Topics[0].Drops.Superseded += 44
	s.Topics[0].RepairPackets += 6
	s.Topics[0].SentBitRate /= 2
	m.report(s, nil)
	if line, want := ansi.Strip(m.line(layouts[topicsTab], m.visible()[0], false)), " 128ms    22      3      -    -      █▄"; !strings.HasSuffix(line, want) {
		t.Errorf("got %q, want it to end in %q", line, want)
	}

	s.UptimeSeconds = 1
	m.report(s, nil)
	if trend := m.visible()[0].trend; len(trend.sent) != 1 || trend.dropRate != 0 {
		t.Errorf("after a restart: %+v", trend)
	}
	for range 2 * trendLength {
		m.report(s, nil)
	}
	if n := len(m.visible()[0].trend.sent); n != trendLength {
		t.Errorf("%d values kept", n)
	}
	if m.report(status.Status{}, nil); len(m.trends) != 0 {
		t.Errorf("%d trends outlived their rows", len(m.trends))
	}
}

func TestFitWideCharacters(t *testing.T) {
	for width := range 40 {
		got := fit("/カメラ/前方/画像/圧縮された映像", width)
		if ansi.StringWidth(got) != width || width >= 8 && !strings.HasSuffix(strings.TrimSpace(got), "像") {
			t.Errorf("in %d cells: %q", width, got)
		}
	}
}

// FuzzScreen holds that no keys, name or size make the view crash, overflow or
// send the terminal anything but its own styles.
func FuzzScreen(f *testing.F) {
	for _, keys := range []string{"", "G\rG", "Gkp12", "2\rjjjjj", "3G", "4\rj", "?", "/\xff\x1b[1;5A\x1b[6~カ"} {
		for _, size := range [][2]uint8{{80, 24}, {60, 12}, {200, 60}, {1, 1}} {
			f.Add([]byte(keys), apitest.OddName, size[0], size[1])
		}
	}
	styles := strings.NewReplacer("\x1b[m", "", "\x1b[1m", "", "\x1b[7m", "", "\x1b[33m", "", "\x1b[36m", "")
	f.Fuzz(func(t *testing.T, keys []byte, name string, width, height uint8) {
		m, s := sample(), apitest.Report()
		s.Topics[0].Name, s.Topics[0].Type, s.Links[0].Name = name, name, name
		m.width, m.height = int(width), int(height)
		m.report(s, nil)
		readKeys(bytes.NewReader(keys), func(k key) { m.press(k) })
		lines := m.lines()
		if len(lines) != m.height {
			t.Errorf("%d lines", len(lines))
		}
		for _, line := range lines {
			if text := styles.Replace(line); safetext.Escape(text) != text || ansi.StringWidth(text) > m.width {
				t.Errorf("in %d cells: %q", width, line)
			}
		}
	})
}
