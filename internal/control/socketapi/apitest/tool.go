package apitest

import (
	"os"
	"os/exec"
	"testing"
)

// NeedTool skips the test if a program is not installed, or fails it if CI=true.
func NeedTool(t testing.TB, name string) {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil && os.Getenv("CI") == "true" {
		t.Fatal(err)
	} else if err != nil {
		t.Skip(err)
	}
}
