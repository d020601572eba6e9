package lab

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/shaperd/shaperd/internal/control/status"
)

// hookEnv names the hook for each daemon whose test names none.
const hookEnv = "SHAPERD_HOOK"

// The uplink's entry in a config, in YAML's two styles.
var (
	flowInterface  = regexp.MustCompile(`\{(name: ` + Uplink + `\b)`)
	blockInterface = regexp.MustCompile(`(?m)^( *)- name: ` + Uplink + `$`)
)

// Daemon is "shaperd run" on a host. The scenario fails if it exits by itself,
// and a failed scenario prints its log.
type Daemon struct {
	*Process // the latest start

	Socket     string
	ConfigPath string
	// Args follow "run", and Env is added to the environment, at each Start.
	Args, Env []string
	// Wrapper is a command that runs the daemon, such as setpriv and its flags.
	Wrapper []string
	// Binary, if set, is run in place of the network's shaperd.
	Binary string

	host  *Host
	ended bool // on purpose
}

// Shaperd starts the daemon on the host's uplink with further flags, such as
// "--rate", "19mbit", and returns once traffic is shaped.
func (h *Host) Shaperd(flags ...string) *Daemon {
	h.net.t.Helper()
	d := h.NewDaemon(append([]string{"--interface", Uplink}, flags...)...)
	d.Start()
	return d
}

// ShaperdConfig is Shaperd for the text of a config file.
func (h *Host) ShaperdConfig(config string, flags ...string) *Daemon {
	h.net.t.Helper()
	d := h.NewDaemon(flags...)
	d.Args = append(d.Args, "--config", d.ConfigPath)
	d.WriteConfig(config)
	d.Start()
	return d
}

// NewDaemon prepares a daemon with its own socket and folder, without starting it.
func (h *Host) NewDaemon(args ...string) *Daemon {
	h.net.t.Helper()
	dir := filepath.Join(h.net.Dir, fmt.Sprintf("shaperd-%d", h.net.ids.Add(1)))
	h.net.check(os.Mkdir(dir, 0o755), "make the daemon's folder")
	return &Daemon{Socket: filepath.Join(dir, "control.sock"), ConfigPath: filepath.Join(dir, "config.yaml"), Args: args, host: h}
}

// Start starts the daemon, or starts it again after Stop or Kill, and waits
// for its control socket.
func (d *Daemon) Start() {
	n := d.host.net
	n.t.Helper()
	argv := append(append([]string(nil), d.Wrapper...), cmp.Or(d.Binary, n.ShaperdPath()), "run", "--socket", d.Socket)
	if hook := os.Getenv(hookEnv); hook != "" && slices.Contains(d.Args, "--interface") && !slices.Contains(d.Args, "--hook") {
		argv = append(argv, "--hook", hook)
	}
	cmd := exec.Command(argv[0], append(argv[1:], d.Args...)...)
	cmd.Env = append(os.Environ(), d.Env...)
	p := d.host.Start(cmd)
	d.Process, d.ended = p, false
	n.t.Cleanup(func() {
		if d.Process == p && !d.ended && !p.Running() {
			n.t.Errorf("shaperd exited by itself: %v", cmd.ProcessState)
		}
		if n.t.Failed() {
			n.t.Logf("log of shaperd, pid %d:\n%s", p.PID(), tail(p.Stderr()))
		}
	})
	// An emulated kernel takes most of a minute to verify the BPF programs.
	n.Eventually(runTimeout, "shaperd's control socket", func() bool {
		if !p.Running() {
			n.t.Fatalf("shaperd did not start")
		}
		conn, err := net.Dial("unix", d.Socket)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
}

// Stop sends SIGTERM, and fails unless the daemon exits cleanly.
func (d *Daemon) Stop() {
	d.net.t.Helper()
	d.ended = true
	d.Signal(syscall.SIGTERM)
	if code := d.Wait(startTimeout).Code; code != 0 {
		d.net.t.Fatalf("shaperd stopped with exit code %d", code)
	}
}

// Kill ends the daemon with SIGKILL, and fails if it had already exited.
func (d *Daemon) Kill() {
	d.net.t.Helper()
	d.Signal(syscall.SIGKILL)
	d.ended = true
	d.Process.Kill()
}

// WriteConfig replaces the config file. The daemon reads it on "reload".
func (d *Daemon) WriteConfig(config string) {
	d.host.net.t.Helper()
	if hook := os.Getenv(hookEnv); hook != "" && !strings.Contains(config, "hook:") {
		config = flowInterface.ReplaceAllString(config, "{hook: "+hook+", $1")
		config = blockInterface.ReplaceAllString(config, "$0\n$1  hook: "+hook)
	}
	d.host.net.check(os.WriteFile(d.ConfigPath, []byte(config), 0o644), "write the config")
}

// CLI runs a shaperd command against the daemon, which must succeed, and
// returns its output.
func (d *Daemon) CLI(args ...string) string {
	d.net.t.Helper()
	return d.host.Run(d.net.ShaperdPath(), append([]string{"--socket", d.Socket}, args...)...)
}

// TryCLI is CLI for a command that may fail.
func (d *Daemon) TryCLI(args ...string) Result {
	d.net.t.Helper()
	return d.host.Try(d.net.ShaperdPath(), append([]string{"--socket", d.Socket}, args...)...)
}

// HTTP returns a client of the control socket: Get("http://shaperd/v1/status").
func (d *Daemon) HTTP() *http.Client {
	return httpClient(func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", d.Socket)
	})
}

// Status returns the daemon's report.
func (d *Daemon) Status() (s status.Status) {
	d.net.t.Helper()
	response, err := d.HTTP().Get("http://shaperd/v1/status")
	d.net.check(err, "get the status")
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		d.net.t.Fatalf("get the status: %s", response.Status)
	}
	d.net.check(json.NewDecoder(response.Body).Decode(&s), "decode the status")
	return s
}

// Topic returns the status of a topic, or the zero value if it has none.
func (d *Daemon) Topic(topic Topic) status.Topic {
	d.net.t.Helper()
	for _, s := range d.Status().Topics {
		if s.DDSName == topic.Name {
			return s
		}
	}
	return status.Topic{}
}
