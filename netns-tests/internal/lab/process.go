package lab

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// startTimeout bounds steps that take a moment on an idle machine.
	startTimeout = 30 * time.Second
	runTimeout   = 2 * time.Minute
	maxOutput    = 32 << 20
)

// Process is a child that runs on a host, at most until the scenario ends.
type Process struct {
	net            *Network
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

// Result is what a finished process left. Code is -1 after a fatal signal.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Start starts cmd on the host, and records the streams that cmd leaves nil.
func (h *Host) Start(cmd *exec.Cmd) *Process {
	h.net.t.Helper()
	p := &Process{net: h.net, cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = true // Ctrl-C is for the parent
	cmd.WaitDelay = startTimeout
	started := make(chan error)
	h.calls <- func() { started <- cmd.Start() }
	h.net.check(<-started, "start a process on "+h.Name)
	go func() {
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
		close(p.exited)
	}()
	h.net.t.Cleanup(p.Kill)
	return p
}

// Try runs a command on the host, whatever its exit code.
func (h *Host) Try(name string, args ...string) Result {
	h.net.t.Helper()
	return h.Start(exec.Command(name, args...)).Wait(runTimeout)
}

// Run runs a command on the host, which must succeed, and returns its output.
func (h *Host) Run(name string, args ...string) string {
	h.net.t.Helper()
	r := h.Try(name, args...)
	if r.Code != 0 {
		h.net.t.Fatalf("%s: %s %s: exit code %d\n%s%s", h.Name, name, strings.Join(args, " "), r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// Sh is Run for a shell script, which stops at its first error.
func (h *Host) Sh(script string) string {
	h.net.t.Helper()
	return h.Run("sh", "-ec", script)
}

// Wait waits for the process to exit, and fails if it does not in time.
func (p *Process) Wait(timeout time.Duration) Result {
	p.net.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(timeout):
		p.net.t.Fatalf("%v is still running after %v\n%s", p.cmd, timeout, p.Stderr())
	}
	return Result{p.Stdout(), p.Stderr(), p.cmd.ProcessState.ExitCode()}
}

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Signal sends sig to the process.
func (p *Process) Signal(sig syscall.Signal) {
	p.net.t.Helper()
	p.net.check(p.cmd.Process.Signal(sig), "signal "+p.cmd.Path)
}

// Kill ends the process and its children with SIGKILL, and waits for it.
func (p *Process) Kill() {
	if p.Running() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // it may just have exited
	}
	<-p.exited
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Stdout returns the standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns the standard error so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// CPU returns the processor time that the running process has used, from the
// scheduler's own clock: /proc would round it to ticks.
func (p *Process) CPU() time.Duration {
	p.net.t.Helper()
	var used unix.Timespec
	clock := int32(^p.PID()<<3 | 2) // what clock_getcpuclockid(3) returns
	p.net.check(unix.ClockGettime(clock, &used), "read the CPU time of "+p.cmd.Path)
	return time.Duration(used.Nano())
}

// RSS returns the running process's resident memory, and its peak, in bytes.
func (p *Process) RSS() (now, peak int64) {
	p.net.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	p.net.check(err, "read the memory of "+p.cmd.Path)
	field := func(name string) int64 {
		_, rest, _ := strings.Cut(string(text), name)
		value, _, _ := strings.Cut(rest, "kB")
		kB, err := strconv.ParseInt(strings.TrimSpace(value), 10, 64)
		p.net.check(err, "read "+name)
		return kB << 10
	}
	return field("VmRSS:"), field("VmHWM:")
}

// output is a stream that can be read while it is written. Past maxOutput it
// discards what comes.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.text.Write(b[:min(len(b), maxOutput-o.text.Len())])
	return len(b), nil
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// tail shortens a log to what a failure should print.
func tail(log string) string { return log[max(0, len(log)-8000):] }
