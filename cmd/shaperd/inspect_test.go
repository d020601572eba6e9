package main

import (
	"bytes"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/tools/inspect"
)

const recording = "../../internal/tools/inspect/testdata/cyclone.pcap.gz"

func runInspect(t *testing.T, args ...string) (string, error) {
	t.Helper()
	capture, err := os.ReadFile(recording)
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	root := newRootCommand()
	root.SetArgs(append([]string{"inspect"}, args...))
	root.SetIn(bytes.NewReader(capture))
	root.SetOut(&out)
	err = root.Execute()
	return out.String(), err
}

func TestInspectCommand(t *testing.T) {
	if text, err := runInspect(t, recording); err != nil || !strings.Contains(text, "/camera/image") || strings.Contains(text, "interfaces:") {
		t.Errorf("%v\n%s", err, text)
	}
	text, err := runInspect(t, "-", "--json", "--rate", "256kbit", "--interface", "wg0")
	var report inspect.Report
	if err != nil || json.Unmarshal([]byte(text), &report) != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	c, err := config.Parse("suggested", []byte(report.SuggestedConfig))
	if err != nil || c.Interfaces[0].Name != "wg0" || c.Topic("rt/camera/image").MaxHz == 0 {
		t.Errorf("%v\n%s", err, report.SuggestedConfig)
	}
}

func TestInspectRefusals(t *testing.T) {
	for want, args := range map[string][]string{
		"no such file": {"absent.pcap"}, "not a pcap": {"inspect.go"}, "is a directory": {"."}, "usage": {},
		"20mbit": {recording, "--rate", "20"}, "give a rate": {recording, "--rate", "auto"}, "add --rate": {recording, "--interface", "eth0"},
	} {
		if _, err := runInspect(t, args...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want an error with %q", args, err, want)
		}
	}
}
