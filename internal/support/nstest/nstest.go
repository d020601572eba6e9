// Package nstest runs tests in throwaway network namespaces.
package nstest

import (
	"flag"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

// insideEnv holds the name of the test that a child process was started for.
const insideEnv = "NSTEST_INSIDE"

// NeedRoot skips the test without root, or fails it if CI is "true".
func NeedRoot(tb testing.TB) {
	tb.Helper()
	if os.Geteuid() == 0 {
		return
	}
	if os.Getenv("CI") == "true" {
		tb.Fatal("needs root, and CI=true forbids skipping")
	}
	tb.Skip("needs root")
}

// Enter runs the calling test or benchmark again in a child process, in a new
// network namespace that holds only a loopback interface. It returns true in
// the child, where every goroutine and subprocess is inside. In the parent it
// returns false, having taken over the child's result:
//
//	if !nstest.Enter(t) {
//		return
//	}
func Enter(tb testing.TB) bool {
	tb.Helper()
	if os.Getenv(insideEnv) == tb.Name() {
		Command(tb, "ip link set lo up")
		return true
	}
	NeedRoot(tb)

	cmd := exec.Command("/proc/self/exe", childArgs(tb)...)
	cmd.Env = append(os.Environ(), insideEnv+"="+tb.Name())
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // Pdeathsig follows the thread that forked
	out, err := cmd.CombinedOutput()
	runtime.UnlockOSThread()

	_, benchmark := tb.(*testing.B)
	switch {
	case err != nil:
		tb.Fatalf("in its namespace: %v\n%s", err, out)
	case benchmark:
		_, _ = os.Stdout.Write(out)
		tb.SkipNow() // the figures are the child's
	case strings.Contains(string(out), "--- SKIP: "+tb.Name()+" "):
		tb.Skipf("%s", out)
	case !strings.Contains(string(out), "--- PASS: "+tb.Name()+" "):
		tb.Fatalf("did not run in its namespace:\n%s", out)
	default:
		tb.Logf("%s", out)
	}
	return false
}

// childArgs selects tb alone.
func childArgs(tb testing.TB) []string {
	levels := strings.Split(tb.Name(), "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	pattern := strings.Join(levels, "/")
	inherit := func(name string) string { return "-" + name + "=" + flag.Lookup(name).Value.String() }
	if _, ok := tb.(*testing.B); ok {
		return []string{"-test.run=^$", "-test.bench=" + pattern, inherit("test.benchtime"), inherit("test.benchmem")}
	}
	return []string{"-test.v", "-test.run=" + pattern, inherit("test.timeout"), inherit("test.short")}
}

// Command runs each line, split at spaces and with no shell, in the calling
// thread's namespace. It returns all their output, and fails the test if one
// of them fails.
func Command(tb testing.TB, lines ...string) string {
	tb.Helper()
	var all strings.Builder
	for _, line := range lines {
		words := strings.Fields(line)
		out, err := exec.Command(words[0], words[1:]...).CombinedOutput()
		if err != nil {
			tb.Fatalf("%s: %v\n%s", line, err, out)
		}
		all.Write(out)
	}
	return all.String()
}
