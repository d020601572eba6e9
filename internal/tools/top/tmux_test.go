package top

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rivo/uniseg"

	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
)

// TestMain lets tmux run the test binary as the view.
func TestMain(m *testing.M) {
	if socket := os.Getenv("TOP_TEST_SOCKET"); socket != "" {
		fmt.Println("returned", Run(context.Background(), Options{Socket: socket, Interval: 100 * time.Millisecond}))
		return
	}
	m.Run()
}

// A window is an 80x24 terminal on a tmux server of its own.
type window struct {
	*testing.T
	server string
}

func openWindow(t *testing.T, socket, env string) window {
	apitest.NeedTool(t, "tmux")
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	w := window{t, apitest.SocketPath(t)}
	script := `before=$(stty -g); env TOP_TEST_SOCKET="$1" ` + env + ` "$0"; [ "$before" = "$(stty -g)" ] && echo restored; sleep 60`
	w.tmux("new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", script, self, socket)
	t.Cleanup(func() { w.tmux("kill-server") })
	return w
}

func (w window) tmux(args ...string) string {
	w.Helper()
	out, err := exec.Command("tmux", append([]string{"-u", "-f", os.DevNull, "-S", w.server}, args...)...).CombinedOutput()
	if err != nil {
		w.Fatalf("tmux %s: %v: %s", args[0], err, out)
	}
	return string(out)
}

func (w window) keys(keys ...string) { w.tmux(append([]string{"send-keys"}, keys...)...) }

// await returns the screen once it matches.
func (w window) await(pattern string) (screen string) {
	w.Helper()
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if screen = w.tmux("capture-pane", "-p"); regexp.MustCompile("(?m)" + pattern).MatchString(screen) {
			w.Logf("\n%s", screen)
			return screen
		}
	}
	w.Fatalf("no %q on the screen:\n%s", pattern, screen)
	return ""
}

func (w window) coloured() bool {
	return regexp.MustCompile(`\x1b\[(\d+;)*3[0-8][;m]`).MatchString(w.tmux("capture-pane", "-p", "-e"))
}

func TestInTerminal(t *testing.T) {
	socket, backend := apitest.SocketPath(t), new(apitest.Backend)
	stop := apitest.Serve(t, socket, backend)
	w := openWindow(t, socket, "LC_ALL=C.UTF-8 NO_COLOR=")

	screen := w.await(`\Awlan0 is overloaded(?s:.*)██\s(?s:.*)^>/cam.* 72.0M 19.2M +7.70 +b-e 128ms (?s:.*)q quit`)
	for line := range strings.Lines(screen) {
		if strings.HasPrefix(line, " /カ") && uniseg.StringWidth(line[:strings.LastIndex(line, "-")+1]) != 80 {
			t.Errorf("wide characters moved the columns: %q", line)
		}
	}
	if !strings.Contains(screen, " /カ") || !w.coloured() {
		t.Error("wide characters or colours are missing")
	}

	w.keys("/odd", "Enter")
	w.await(`^` + regexp.QuoteMeta(`/odd\x1b[2J"q"\n\u009b\u202e`))
	w.keys("Escape")
	w.await("of 6, by OFFER ─")
	w.keys("/diag", "Enter", "t")
	w.await("^triggered telemetry")
	w.keys("/", "BSpace", "BSpace", "BSpace", "BSpace", "map", "Enter", "+", "Enter", "Down", "p3")
	w.await("^Samples of /map for 192.0.2.7, then none: 3_")
	w.keys("Enter", "Up", "u", "4", "Escape")
	w.await(`^>telemetry +30 +0 +20 +10 +infinite`)
	w.keys("t")
	w.await("^triggered telemetry")
	want := []string{"trigger telemetry", "add count=1&topic=rt/map", "set count=3&subscriber=192.0.2.7&topic=rt/map", "restore topic=rt/map", "trigger telemetry"}
	if got := backend.Calls(); !slices.Equal(got, want) {
		t.Errorf("requests %q, want %q", got, want)
	}

	stop()
	w.await("^STALE, retrying: shaperd is not running")
	apitest.Serve(t, socket, backend)
	w.await("^wlan0 is overloaded")

	w.tmux("resize-window", "-x", "40", "-y", "10")
	w.await("^top needs 60x12")
	w.tmux("resize-window", "-x", "120", "-y", "30")
	w.keys("2", "Enter")
	w.await(`^   /camera/front/image_raw/compressed .* 72.0M`)
	w.keys("q")
	if screen := w.await("^returned <nil>\nrestored"); strings.Contains(screen, "OFFER") {
		t.Error("the view stayed on the screen")
	}
}

func TestPlainTerminals(t *testing.T) {
	socket := apitest.SocketPath(t)
	apitest.Serve(t, socket, new(apitest.Backend))
	for name, env := range map[string]string{
		"no colour":   "LC_ALL=C NO_COLOR=1",
		"serial":      "LC_ALL=en_US.ISO-8859-1 TERM=vt220",
		"unknown":     "LC_ALL=C NO_COLOR=1 TERM=of-the-future",
		"no /dev/tty": "LC_ALL=C NO_COLOR=1 setsid -w",
	} {
		t.Run(name, func(t *testing.T) {
			w := openWindow(t, socket, env)
			w.await(`@@ (?s:.*)^ /odom (?s:.*)q quit`)
			if w.coloured() {
				t.Error("it has colour")
			}
			w.keys("?")
			w.await("Press any key")
			w.keys("C-c")
			w.await("^returned <nil>\nrestored")
		})
	}
}
