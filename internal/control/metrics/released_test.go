package metrics

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/internal/control/status"
)

// The first release gave these metrics for that status. Never regenerate them:
// series may be added, but these keep their names, types, labels and units.
func TestReleasedMetricsRemain(t *testing.T) {
	report, err := os.ReadFile("../status/testdata/released/status.json")
	if err != nil {
		t.Fatal(err)
	}
	var s status.Status
	if err := json.Unmarshal(report, &s); err != nil {
		t.Fatal(err)
	}
	released, err := os.ReadFile("testdata/released/metrics.txt")
	if err != nil {
		t.Fatal(err)
	}
	wantLines(t, scraper(t, &s)(), strings.Split(strings.TrimSpace(string(released)), "\n")...)
}
