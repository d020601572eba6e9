package view

import (
	"flag"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/shaper"
)

var update = flag.Bool("update", false, "rewrite testdata/status.txt")

func TestStatus(t *testing.T) {
	const golden = "testdata/status.txt"
	got := Status(apitest.FullReport(), false)
	if *update {
		if err := os.WriteFile(golden, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(golden)
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(string(want), got); diff != "" {
		t.Error(diff)
	}
	if line := strings.ReplaceAll(got, "\n", ""); safetext.Escape(line) != line {
		t.Errorf("not printable: %q", got)
	}
}

func TestAllShowsWhatIsIdle(t *testing.T) {
	got := Status(apitest.FullReport(), true)
	if !strings.Contains(got, "\n/plan ") || !strings.Contains(got, "  service rcl_interfaces/srv/GetParameters, from /planner\n") || strings.Contains(got, "--all") {
		t.Error(got)
	}
}

func TestSpelling(t *testing.T) {
	for _, c := range [][2]string{
		{Number(0), "0"}, {Number(0.2), "0.20"}, {Number(999), "999"}, {Number(999.6), "1.00k"}, {Number(47.5e6), "47.5M"},
		{BitRate(209.7e6), "210 Mbit/s"}, {Bytes(1000), "0.98 KiB"}, {Bytes(64 << 20), "64.0 MiB"},
		{Delay(0), "0"}, {Delay(0.0004), "0.4ms"}, {Delay(0.9999), "1.0s"}, {Delay(600), "10m"},
		{Period(0.01), "10ms"}, {Period(-1), "infinite"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
	for v := 1e-6; v < math.MaxUint64; v *= 1.001 {
		if len(Number(v)) > 5 || v < 1e8 && len(Delay(v)) > 5 {
			t.Fatalf("%g is too wide as %q or %q", v, Number(v), Delay(v))
		}
	}
}

func TestControllerPastesIntoAConfig(t *testing.T) {
	text := "controllers:\n  x:\n"
	for line := range strings.Lines(Controller(apitest.Report().Controllers[1])) {
		text += "    " + line
	}
	c, err := config.Parse("pasted", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	want := shaper.Params{MaxTokens: 20, TokensAdded: 10, BytesPerToken: 1024, Period: shaper.Infinite, Scheduling: shaper.RoundRobin}
	if c.Controllers["x"] != want {
		t.Errorf("got %+v", c.Controllers["x"])
	}
}
