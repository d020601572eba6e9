package socketapi_test

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
)

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "\n") {
		t.Errorf("error %v, want one line with %q", err, text)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestSocketIsPrivateAndAppearsLate(t *testing.T) {
	path := filepath.Join(apitest.SocketPath(t)+".d", "s")
	defer syscall.Umask(syscall.Umask(0))
	s, err := socketapi.Reserve(path)
	must(t, err)
	if _, err := os.Lstat(path); err == nil {
		t.Error("the socket appeared before Publish")
	}
	info, err := os.Lstat(path + "~")
	must(t, err)
	if info.Mode() != fs.ModeSocket|0o600 {
		t.Errorf("made with mode %v", info.Mode())
	}

	gid := os.Getegid()
	if os.Geteuid() == 0 {
		gid = 4321
	}
	must(t, s.SetGroup(fmt.Sprint(gid)))
	must(t, s.Publish())
	wantError(t, s.SetGroup("no-such-group"), "control.group: ")
	info, err = os.Lstat(path)
	must(t, err)
	if got := int(info.Sys().(*syscall.Stat_t).Gid); info.Mode() != fs.ModeSocket|0o660 || got != gid {
		t.Errorf("published with mode %v and group %d", info.Mode(), got)
	}

	s.Close()
	if _, err := os.Lstat(filepath.Dir(path)); err == nil {
		t.Error("Close left the folder that Reserve made")
	}
}

func TestSecondDaemonIsRefused(t *testing.T) {
	path := apitest.SocketPath(t)
	first, err := socketapi.Reserve(path)
	must(t, err)
	defer first.Close()
	_, err = socketapi.Reserve(path)
	wantError(t, err, "already running")

	must(t, first.Publish())
	_, err = socketapi.Reserve(path)
	wantError(t, err, "already running")
	if left, _ := filepath.Glob(path + "*"); len(left) != 1 || left[0] != path {
		t.Errorf("the folder holds %q", left)
	}
}

func TestStaleSocketsAreReplaced(t *testing.T) {
	path := apitest.SocketPath(t)
	for _, name := range []string{path, path + "~"} {
		l, err := net.ListenUnix("unix", &net.UnixAddr{Name: name})
		must(t, err)
		l.SetUnlinkOnClose(false)
		l.Close()
	}
	_, err := socketapi.NewClient(path).Status(t.Context())
	wantError(t, err, "not running")

	apitest.Serve(t, path, new(apitest.Backend))
	_, err = socketapi.NewClient(path).Status(t.Context())
	must(t, err)
}

func TestCloseSparesASuccessor(t *testing.T) {
	path := apitest.SocketPath(t)
	old, err := socketapi.Reserve(path)
	must(t, err)
	must(t, old.Publish())
	must(t, os.Remove(path))
	apitest.Serve(t, path, new(apitest.Backend))
	old.Close()
	_, err = socketapi.NewClient(path).Status(t.Context())
	must(t, err)
}

func TestBadPaths(t *testing.T) {
	file := apitest.SocketPath(t)
	must(t, os.WriteFile(file, []byte("precious"), 0o600))
	for path, want := range map[string]string{
		file:                            "is not a socket",
		file + "/s":                     "not a directory",
		file + strings.Repeat("x", 100): "shorter",
		"@" + file:                      "abstract",
		"":                              "empty",
	} {
		_, err := socketapi.Reserve(path)
		wantError(t, err, want)
	}
	if got, _ := os.ReadFile(file); string(got) != "precious" {
		t.Errorf("the file now holds %q", got)
	}
}
