package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

// TestMain lets the tests run their own binary as shaperd.
func TestMain(m *testing.M) {
	if os.Getenv("SHAPERD_TEST_MAIN") != "" {
		main()
		return
	}
	m.Run()
}

// A shell runs shaperd with a control socket of the test's own.
type shell struct {
	*testing.T
	socket string
}

func newShell(t *testing.T) shell { return shell{t, apitest.SocketPath(t)} }

func (s shell) command(line string) *exec.Cmd {
	cmd := exec.CommandContext(s.Context(), "/proc/self/exe", strings.Fields(line)...)
	cmd.Env = append(os.Environ(), "SHAPERD_TEST_MAIN=1", "SHAPERD_SOCKET="+s.socket, "NOTIFY_SOCKET=", "GORACE=atexit_sleep_ms=0")
	return cmd
}

// ok returns the output of a command that must succeed and print want.
func (s shell) ok(line, want string) string {
	s.Helper()
	var stderr bytes.Buffer
	cmd := s.command(line)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil || !strings.Contains(string(out), want) {
		s.Errorf("shaperd %s: %v %s\n%swant %q", line, err, &stderr, out, want)
	}
	return string(out)
}

// fails checks that a command exits 1 with one line, which holds want.
func (s shell) fails(cmd *exec.Cmd, want string) {
	s.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, _ := cmd.Output()
	if cmd.ProcessState.ExitCode() != 1 || len(out) > 0 || strings.Count(stderr.String(), "\n") != 1 || !strings.Contains(stderr.String(), want) {
		s.Errorf("shaperd %q: %v, printed %q and %q; want %q", cmd.Args[1:], cmd.ProcessState, out, &stderr, want)
	}
}

func TestMistakesGetOneLine(t *testing.T) {
	sh := newShell(t)
	for line, want := range map[string]string{
		"staus":                                `did you mean "status"?`,
		"poll frobnicate":                      "see shaperd poll --help",
		"status --jsn":                         "unknown flag: --jsn",
		"trigger":                              "usage: shaperd trigger CONTROLLER",
		"status":                               "not running on " + sh.socket,
		"poll set /a 1":                        "not running on " + sh.socket,
		"poll active /a":                       "not running on " + sh.socket,
		"top":                                  "needs a terminal",
		"top --interval 0":                     "100ms or more",
		"controller set x period":              "not KEY=VALUE",
		"controller set x a=1 a=2":             "twice",
		"poll add /a 1.5":                      "not a number of samples",
		"poll set /a -1":                       "negative",
		"poll limit /a":                        "--max-hz or --every-nth",
		"poll set /a 0 --subscriber=":          "not an IP address",
		"poll set /a 0 --robot=":               "is empty",
		"poll set /a 0 --robot= --subscriber=": "cannot go with",
	} {
		sh.fails(sh.command(line), want)
	}
}

func TestClientCommands(t *testing.T) {
	sh, backend := newShell(t), new(apitest.Backend)
	apitest.Serve(t, sh.socket, backend)

	for _, line := range []string{"status", "status --json"} {
		if out := strings.ReplaceAll(sh.ok(line, "/odom"), "\n", ""); safetext.Escape(out) != out {
			t.Errorf("%s is not printable: %q", line, out)
		}
	}
	var report status.Status
	if err := json.Unmarshal([]byte(sh.ok("status --json", `"dropped_bytes": 5900000`)), &report); err != nil {
		t.Error(err)
	}
	sh.ok("controller get", "telemetry")
	sh.ok("controller set telemetry period=0.5s max_tokens=unlimited", "period: 500ms")
	sh.ok("controller get telemetry --json", `"max_tokens": -1`)
	sh.fails(sh.command("controller set telemetry perod=1s"), `"period"`)
	if got := sh.ok("__complete poll set /", ""); !strings.HasPrefix(got, "/camera/front/image_raw/compressed\n/odom\n/diagnostics\n/map\n:") {
		t.Errorf("completed %q", got)
	}

	// The flag wins over the environment, before the command or after it.
	elsewhere := newShell(t)
	elsewhere.ok("--socket "+sh.socket+" trigger telemetry", "")
	elsewhere.ok("reload --socket="+sh.socket, "")
	elsewhere.ok("poll --socket "+sh.socket+" set /map 3", "/map for every subscriber: polled, 3 left")
	sh.ok("poll add /map 2 --subscriber 192.0.2.7", "")
	sh.ok("poll limit /map --max-hz 2.5", "")
	sh.ok("poll restore /map", "")
	want := []string{"trigger telemetry", "reload", "set count=3&topic=/map", "add count=2&subscriber=192.0.2.7&topic=/map",
		"limit every_nth=0&max_hz=2.5&topic=/map", "restore topic=/map"}
	if got := backend.Calls(); !slices.Equal(got, want) {
		t.Errorf("requests %q, want %q", got, want)
	}
	sh.ok("poll check /map --json", `"publishers": 1`)
	if got := sh.ok("poll active /map --while 0", ""); got != "2\n" {
		t.Errorf("poll active printed %q", got)
	}
}

func TestManualAndCompletion(t *testing.T) {
	sh := newShell(t)
	page := sh.ok("man", ".TH SHAPERD 1")
	for _, want := range []string{".SS shaperd poll set TOPIC N", `.B \-\-socket PATH`} {
		if !strings.Contains(page, want) {
			t.Errorf("the manual lacks %q", want)
		}
	}
	for _, name := range []string{"bash", "zsh", "fish"} {
		sh.ok("completion "+name, "shaperd")
	}
	sh.fails(sh.command("completion csh"), "unknown command")
	if a, b := sh.ok("version", "shaperd "), sh.ok("--version", ""); a != b {
		t.Errorf("%q and %q differ", a, b)
	}
}

// Some terminal libraries ask for the terminal's colours as the program starts,
// and wait for the answer.
func TestStartDoesNotQueryTheTerminal(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(err)
	defer master.Close()
	must(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	must(err)
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	must(err)
	defer tty.Close()

	cmd := newShell(t).command("version")
	cmd.Env = append(cmd.Env, "TERM=xterm-256color", "CI=", "NO_COLOR=")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty, tty, tty
	cmd.SysProcAttr = &unix.SysProcAttr{Setsid: true, Setctty: true}
	must(cmd.Run())
	out := make([]byte, 1000)
	n, err = master.Read(out)
	must(err)
	if !bytes.HasPrefix(out, []byte("shaperd ")) || bytes.ContainsRune(out, 0x1b) {
		t.Errorf("the terminal got %q", out[:n])
	}
}
