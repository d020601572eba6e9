package main

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/internal/support/nstest"
)

func TestDoctorsExitCodes(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	sh := newShell(t)
	nstest.Command(t, "ip link add up0 type veth peer name up1", "ip link set up0 up", "ip link set up1 up")
	exits := func(code int, cmd *exec.Cmd, want string) {
		t.Helper()
		var stderr bytes.Buffer
		cmd.Stderr = &stderr
		out, _ := cmd.Output()
		if cmd.ProcessState.ExitCode() != code || !strings.Contains(string(out)+stderr.String(), want) || (len(out) > 0) == (stderr.Len() > 0) {
			t.Errorf("shaperd %q: %v, printed %q and %q; want %d and %q", cmd.Args[1:], cmd.ProcessState, out, &stderr, code, want)
		}
	}
	for line, want := range map[string]string{
		"doctor --jsn":                 "unknown flag",
		"doctor up0":                   "usage",
		"doctor --duration 0":          "from 1s",
		"doctor --interface absent0":   "this host has up",
		"doctor --config /absent.yaml": "no such file",
		"doctor --duration 1s":         "the candidates are up",
	} {
		exits(exitCouldNotLook, sh.command(line), want)
	}
	exits(exitCouldNotLook, asUser(sh.command("doctor"), 65534), "use sudo")
	exits(exitFinding, sh.command("doctor --duration 1s --interface up0 --passive"), "No DDS node on this host uses up0")
	sh.fails(asUser(sh.command("run"), 65534), "use sudo")
	sh.fails(sh.command("run --rate 20"), "--rate")
}
