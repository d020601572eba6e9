// Package packaging_test checks the files that scripts/package installs.
package packaging_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/shaperd/shaperd/internal/control/config"
)

const unitPath = "../scripts/shaperd.service"

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func analyze(t *testing.T, args ...string) string {
	t.Helper()
	if _, err := exec.LookPath("systemd-analyze"); err != nil && os.Getenv("CI") != "true" {
		t.Skip("needs systemd-analyze")
	}
	out, err := exec.Command("systemd-analyze", args...).CombinedOutput()
	if err != nil {
		t.Fatalf("systemd-analyze %s: %v\n%s", args[0], err, out)
	}
	return string(out)
}

func TestUnitVerifies(t *testing.T) {
	// verify wants the program to exist, so the test binary stands in for it.
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "shaperd.service")
	unit := strings.ReplaceAll(read(t, unitPath), "=/usr/bin/shaperd ", "="+self+" ")
	if err := os.WriteFile(path, []byte(unit), 0o644); err != nil {
		t.Fatal(err)
	}
	// An unknown key is only a warning, so the exit status is not enough.
	if out := analyze(t, "verify", "--man=no", path); strings.Contains(out, "shaperd.service") {
		t.Errorf("verify complains:\n%s", out)
	}
}

func TestUnitExposureIsLow(t *testing.T) {
	out := analyze(t, "security", "--offline=true", "--threshold=25", "--no-pager", unitPath) // in tenths
	_, score, ok := strings.Cut(out, "Overall exposure level")
	if !ok {
		t.Fatalf("no score in:\n%s", out)
	}
	t.Log(score)
}

func TestPackagedConfigShapesNothing(t *testing.T) {
	got, err := config.Load("shaperd.yaml")
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(config.Default(), got); diff != "" {
		t.Error(diff)
	}
}

func TestPackagedConfigWorksUncommented(t *testing.T) {
	_, examples, _ := strings.Cut(read(t, "shaperd.yaml"), "\n\n")
	got, err := config.Parse("shaperd.yaml", regexp.MustCompile(`(?m)^#(\w|  )`).ReplaceAll([]byte(examples), []byte("$1")))
	if err != nil {
		t.Fatal(err)
	}
	if len(got.Interfaces) != 1 || len(got.Topics) != 3 || got.Warnings() != nil {
		t.Errorf("got %+v with warnings %q", got, got.Warnings())
	}
}
