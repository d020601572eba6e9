package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"
)

const resultsFile, pageFile, plotFile = "benchmarks.json", "benchmarks.md", "benchmarks.svg"

// results holds the latest result of each cell, by the cell's name.
type results map[string]result

type result struct {
	Figures map[figure]float64 `json:"figures,omitempty"`
	Error   string             `json:"error,omitempty"`
	Origin  origin             `json:"origin"`
}

// origin is the run that a result came from.
type origin struct {
	Date    string `json:"date"`
	Command string `json:"command"`
	Machine string `json:"machine"`
}

func describeRun() origin {
	// Each part is a nicety: the description leaves out what it cannot find.
	cpu, _ := os.ReadFile("/proc/cpuinfo")
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	packages, _ := exec.Command("dpkg-query", "-W", "cyclonedds-dev", "libfastrtps-dev").Output()
	parts := []string{fmt.Sprintf("%d cores, %s", runtime.NumCPU(), runtime.GOARCH)}
	for _, part := range []struct {
		label, pattern string
		text           []byte
	}{
		{"", `model name\s*: (.+)`, cpu},
		{"virtual", ` hypervisor\b()`, cpu},
		{"Linux ", `^([\d.]+)`, kernel},
		{"Cyclone DDS ", `cyclonedds-dev\S*\s+([\d.]+)`, packages},
		{"Fast DDS ", `libfastrtps-dev\S*\s+([\d.]+)`, packages},
	} {
		if match := regexp.MustCompile(part.pattern).FindSubmatch(part.text); match != nil {
			parts = append(parts, part.label+string(match[1]))
		}
	}
	return origin{time.Now().UTC().Format(time.DateOnly), commandLine(), strings.Join(parts, ", ")}
}

func loadResults(dir string) (results, error) {
	path := filepath.Join(dir, resultsFile)
	text, err := os.ReadFile(path)
	stored := results{}
	if errors.Is(err, fs.ErrNotExist) {
		return stored, nil
	} else if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(text, &stored); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return stored, nil
}

func (r results) merge(newer results) { maps.Copy(r, newer) }

func (r results) figure(c cell, f figure) (float64, bool) {
	value, ok := r[c.String()].Figures[f]
	return value, ok
}

func (r results) format(c cell, f figure) string {
	if value, ok := r.figure(c, f); ok {
		return number(value)
	}
	if r[c.String()].Error != "" {
		return "failed"
	}
	return "-"
}

func (r results) save(dir string) error {
	text, err := json.MarshalIndent(r, "", " ")
	if err != nil {
		return err
	}
	if err := writeFile(filepath.Join(dir, resultsFile), append(text, '\n')); err != nil {
		return err
	}
	manual, err := page(r)
	if err != nil {
		return err
	}
	return errors.Join(
		writeFile(filepath.Join(dir, pageFile), []byte(manual)),
		writeFile(filepath.Join(dir, plotFile), []byte(plot(r))))
}

// writeFile leaves the file to the user who ran sudo, if one did.
func writeFile(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(path, data, 0o644); err != nil {
		return err
	}
	uid, noUser := strconv.Atoi(os.Getenv("SUDO_UID"))
	gid, noGroup := strconv.Atoi(os.Getenv("SUDO_GID"))
	if noUser == nil && noGroup == nil {
		return os.Chown(path, uid, gid)
	}
	return nil
}
