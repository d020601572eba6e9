package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
)

type fakeDaemon struct {
	apitest.Backend
	load            Loader
	config          atomic.Pointer[config.Config]
	running, shaped chan struct{}
	refuse, closed  atomic.Bool
	ping            func(context.Context) error
}

func (d *fakeDaemon) Run(ctx context.Context, ready func()) error {
	close(d.running)
	<-d.shaped
	ready()
	<-ctx.Done()
	return nil
}

func (d *fakeDaemon) Reload(context.Context) error {
	c, err := d.load()
	if err == nil && d.refuse.Load() {
		err = errors.New("the daemon refuses")
	}
	if err == nil {
		d.config.Store(c)
	}
	return err
}

func (d *fakeDaemon) Close() error                   { d.closed.Store(true); return nil }
func (d *fakeDaemon) Config() *config.Config         { return d.config.Load() }
func (d *fakeDaemon) Ping(ctx context.Context) error { return d.ping(ctx) }

// A rig is a service around a fake daemon, with systemd's end of the
// notification socket.
type rig struct {
	*testing.T
	Options
	daemon  *fakeDaemon
	file    atomic.Value // the config's text
	systemd net.PacketConn
}

func newRig(t *testing.T, text string) *rig {
	r := &rig{T: t, daemon: &fakeDaemon{running: make(chan struct{}), shaped: make(chan struct{})}}
	r.file.Store(text)
	r.Socket, r.Log = apitest.SocketPath(t), slog.New(slog.DiscardHandler)
	r.Load = func() (*config.Config, error) { return config.Parse("test.yaml", []byte(r.file.Load().(string))) }
	r.Attach = func(load Loader) (Daemon, error) {
		r.daemon.load = load
		r.daemon.config.Store(r.Config)
		return r.daemon, nil
	}
	var err error
	r.Config, err = r.Load()
	r.must(err)
	r.systemd, err = net.ListenPacket("unixgram", r.Socket+".notify")
	r.must(err)
	t.Cleanup(func() { r.systemd.Close() })
	t.Setenv("NOTIFY_SOCKET", r.Socket+".notify")
	t.Setenv("GOMEMLIMIT", "")
	t.Setenv("WATCHDOG_USEC", "")
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// start runs the service until the test ends, and checks its start and stop.
func (r *rig) start() {
	done := make(chan error, 1)
	go func() { done <- Run(r.Context(), r.Options) }()
	select {
	case <-r.daemon.running:
	case err := <-done:
		r.Fatal(err)
	}
	if _, err := os.Stat(r.Socket); err == nil {
		r.Error("the socket appeared before traffic was shaped")
	}
	close(r.daemon.shaped)
	r.expect("READY=1")
	r.Cleanup(func() {
		r.expect("STOPPING=1")
		r.must(<-done)
		if _, err := os.Stat(r.Socket); err == nil {
			r.Error("the socket outlived the service")
		}
	})
}

func (r *rig) expect(notifications ...string) {
	r.Helper()
	for _, want := range notifications {
		buf := make([]byte, 100)
		r.must(r.systemd.SetReadDeadline(time.Now().Add(time.Minute)))
		n, _, err := r.systemd.ReadFrom(buf)
		if err != nil || !strings.HasPrefix(string(buf[:n]), want) {
			r.Fatalf("notified %q, %v; want %q", buf[:n], err, want)
		}
	}
}

func (r *rig) reload(text string) error {
	r.Helper()
	r.file.Store(text)
	defer r.expect("RELOADING=1\nMONOTONIC_USEC=", "READY=1")
	return socketapi.NewClient(r.Socket).Reload(r.Context())
}

func listen(t *testing.T) (l net.Listener, address string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l, l.Addr().String()
}

func metricsAt(address string) string { return fmt.Sprintf("metrics: {listen: %q}\n", address) }

func scrapes(address string) bool {
	answer, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + address + "/metrics")
	if err != nil {
		return false
	}
	defer answer.Body.Close()
	return answer.StatusCode == http.StatusOK
}

func TestReloadIsAllOrNothing(t *testing.T) {
	a, first := listen(t)
	b, second := listen(t)
	_, taken := listen(t)
	a.Close()
	b.Close()
	r := newRig(t, metricsAt(first))
	r.start()

	const less = "limits: {memory: 8MiB}\n"
	for _, c := range []struct{ text, want string }{
		{"metrcs: {}", "test.yaml:1"},
		{metricsAt(taken) + less, "metrics.listen"},
		{metricsAt(second) + less + "control: {group: no-such-group}", "control.group"},
		{metricsAt(second) + less, "the daemon refuses"},
	} {
		r.daemon.refuse.Store(true)
		if err := r.reload(c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("reload of %q: %v, want %q", c.text, err, c.want)
		}
		if !scrapes(first) || scrapes(second) || debug.SetMemoryLimit(-1) != 64<<20+runtimeAllowance {
			t.Errorf("the refused %q took effect", c.text)
		}
	}

	r.daemon.refuse.Store(false)
	r.must(r.reload(metricsAt(second) + less))
	if scrapes(first) || !scrapes(second) || debug.SetMemoryLimit(-1) != 8<<20+runtimeAllowance {
		t.Error("the reload had no effect")
	}

	r.file.Store("")
	r.must(syscall.Kill(os.Getpid(), syscall.SIGHUP))
	r.expect("RELOADING=1", "READY=1")
	if scrapes(second) {
		t.Error("SIGHUP did not turn metrics off")
	}
}

func TestReloadWithoutAFile(t *testing.T) {
	r := newRig(t, "")
	r.Load = nil
	r.start()
	if err := r.reload(""); err == nil || !strings.Contains(err.Error(), "no config file") {
		t.Errorf("got %v", err)
	}
}

func TestWatchdogIsFedOnlyByAnswers(t *testing.T) {
	r := newRig(t, "")
	t.Setenv("WATCHDOG_USEC", "4000")
	answers := make(chan error)
	r.daemon.ping = func(context.Context) error {
		select {
		case err := <-answers:
			return err
		case <-t.Context().Done():
			return context.Canceled
		}
	}
	r.start()
	answers <- nil
	r.expect("WATCHDOG=1")
	for range 3 {
		answers <- context.DeadlineExceeded
	}
	r.must(r.reload("")) // whose notifications must be the next
	answers <- nil
	r.expect("WATCHDOG=1")
}

func TestFailedStartLeavesNothing(t *testing.T) {
	_, taken := listen(t)
	r := newRig(t, metricsAt(taken))
	if err := Run(t.Context(), r.Options); err == nil || !r.daemon.closed.Load() {
		t.Errorf("with the metrics port in use: %v, detached %t", err, r.daemon.closed.Load())
	}

	apitest.Serve(t, r.Socket, new(apitest.Backend))
	r.Attach = func(Loader) (Daemon, error) {
		t.Error("attached beside a running daemon")
		return nil, errors.ErrUnsupported
	}
	if err := Run(t.Context(), r.Options); err == nil || !strings.Contains(err.Error(), "already running") {
		t.Errorf("with the socket in use: %v", err)
	}
}

func TestTheCollectorAlwaysHasRoom(t *testing.T) {
	const mib = 1 << 20
	if full, tables := softLimit(64*mib, 64*mib), softLimit(4*mib, 24*mib); full != 82*mib || tables != 42*mib {
		t.Errorf("%d MiB with full queues, %d with full tables", full/mib, tables/mib)
	}
}
