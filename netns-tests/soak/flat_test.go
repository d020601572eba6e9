package soak

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const metricsAddress = "127.0.0.1:9464"

// A gauge is flat if its median over the last quarter of the run exceeds that
// over the second quarter by no more than the slack.
var gauges = [...]struct {
	name, metric string
	unit, slack  float64
}{
	{"resident MiB", "process_resident_memory_bytes", 1 << 20, 2},
	{"heap goal MiB", "go_memstats_next_gc_bytes", 1 << 20, 2}, // twice the live heap
	{"goroutines", "go_goroutines", 1, 1},
	{"descriptors", "process_open_fds", 1, 1},
}

type reading [len(gauges)]float64

func (r reading) String() string {
	var parts []string
	for i, g := range gauges {
		parts = append(parts, fmt.Sprintf("%.3g %s", r[i], g.name))
	}
	return strings.Join(parts, ", ")
}

func scrape(t *testing.T, h *lab.Host) (r reading) {
	response, err := h.HTTP().Get("http://" + metricsAddress + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	for i, g := range gauges {
		_, rest, _ := strings.Cut(string(text), "\n"+g.metric+" ")
		if _, err := fmt.Sscan(rest, &r[i]); err != nil {
			t.Fatalf("read %s: %v", g.metric, err)
		}
		r[i] /= g.unit
	}
	return r
}

func expectFlat(t *testing.T, history []reading) {
	quarter := len(history) / 4
	for i, g := range gauges {
		early, late := median(history[quarter:2*quarter], i), median(history[len(history)-quarter:], i)
		t.Logf("%s: %.3g in the second quarter, %.3g in the last", g.name, early, late)
		if late > early+g.slack {
			t.Errorf("%s grew by more than %g", g.name, g.slack)
		}
	}
}

func median(readings []reading, gauge int) float64 {
	var values []float64
	for _, r := range readings {
		values = append(values, r[gauge])
	}
	slices.Sort(values)
	return values[len(values)/2]
}
