// Package apitest stands in for the daemon in tests of what talks to it.
package apitest

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/shaper"
)

// A Backend answers with Report and records what it is asked to do.
type Backend struct {
	Poll http.Handler // replaces the recording poll routes

	mu    sync.Mutex
	calls []string
	set   map[string]shaper.Params
}

// Calls returns a line for each request so far, other than for the status.
func (b *Backend) Calls() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.calls)
}

func (b *Backend) record(words ...string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.calls = append(b.calls, strings.Join(words, " "))
}

// Status returns Report, with the controllers' parameters as last set.
func (b *Backend) Status(context.Context) (status.Status, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := Report()
	for i := range s.Controllers {
		c := &s.Controllers[i]
		if p, ok := b.set[c.Name]; ok {
			next := status.NewController(c.Name, p)
			next.Buckets, next.QueuedSamples, next.QueuedBytes = c.Buckets, c.QueuedSamples, c.QueuedBytes
			*c = next
		}
	}
	return s, nil
}

// Trigger knows only the controller "telemetry".
func (b *Backend) Trigger(_ context.Context, name string) error {
	if name != "telemetry" {
		return fmt.Errorf("controller %q: %w", name, socketapi.ErrNotFound)
	}
	b.record("trigger", name)
	return nil
}

// Reload succeeds.
func (b *Backend) Reload(context.Context) error {
	b.record("reload")
	return nil
}

// SetController changes what Status reports.
func (b *Backend) SetController(_ context.Context, name string, p shaper.Params) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.set = map[string]shaper.Params{name: p}
	return nil
}

// PollHandler records each request's route and parameters, less its random id.
func (b *Backend) PollHandler() http.Handler {
	if b.Poll != nil {
		return b.Poll
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		query := r.URL.Query()
		query.Del("id")
		b.record(path.Base(r.URL.Path), strings.ReplaceAll(query.Encode(), "%2F", "/"))
		w.Header().Set("Shaperd-Poll", "1")
		_ = json.NewEncoder(w).Encode(struct {
			poll.Status
			Active int `json:"active"`
		}{poll.Status{Publishers: 1, Polled: true, Remaining: 3}, 2})
	})
}

// SocketPath returns a path for a socket. Those under t.TempDir can be too long.
func SocketPath(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "shaperd")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "control.sock")
}

// Serve serves b on the socket until stop is called or the test ends.
func Serve(t testing.TB, socket string, b socketapi.Backend) (stop func()) {
	t.Helper()
	s, err := socketapi.Reserve(socket)
	if err == nil {
		err = s.Publish()
	}
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- socketapi.Serve(ctx, s.Listener(), b, slog.New(slog.DiscardHandler)) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
		s.Close()
	})
	t.Cleanup(stop)
	return stop
}
