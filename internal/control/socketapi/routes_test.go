package socketapi_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/control/socketapi/apitest"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

// pipes is a listener in memory, for the virtual clock.
type pipes chan net.Conn

func (p pipes) Accept() (net.Conn, error) {
	if c, ok := <-p; ok {
		return c, nil
	}
	return nil, net.ErrClosed
}
func (p pipes) Close() error { close(p); return nil }
func (pipes) Addr() net.Addr { return &net.UnixAddr{} }

func (p pipes) dial(context.Context, string, string) (net.Conn, error) {
	ours, theirs := net.Pipe()
	p <- theirs
	return ours, nil
}

func servePipes(t *testing.T, b socketapi.Backend) pipes {
	p, done := make(pipes), make(chan error)
	go func() { done <- socketapi.Serve(t.Context(), p, b, slog.New(slog.DiscardHandler)) }()
	t.Cleanup(func() { must(t, <-done) })
	return p
}

func (p pipes) request(t *testing.T, method, path, body string) (int, string) {
	t.Helper()
	r, err := http.NewRequest(method, "http://shaperd"+path, strings.NewReader(body))
	must(t, err)
	answer, err := (&http.Transport{DialContext: p.dial, DisableKeepAlives: true}).RoundTrip(r)
	must(t, err)
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	must(t, err)
	return answer.StatusCode, string(text)
}

type troubled struct{ apitest.Backend }

func (*troubled) Reload(context.Context) error { return errors.New("a.yaml:3: unknown key") }
func (*troubled) Status(ctx context.Context) (status.Status, error) {
	<-ctx.Done()
	return status.Status{}, ctx.Err()
}

func TestErrorsAreJSON(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		good, bad := servePipes(t, new(apitest.Backend)), servePipes(t, new(troubled))
		for _, c := range []struct {
			server             pipes
			method, path, body string
			code               int
			want               string
		}{
			{good, "GET", "/v2/status", "", 404, "no such route"},
			{good, "GET", "/v1/reload", "", 405, "takes POST"},
			{good, "POST", "/v1/controllers/x/trigger", "", 404, "there are default, telemetry"},
			{good, "PATCH", "/v1/controllers/x", "{}", 404, `no controller "x"`},
			{good, "PATCH", "/v1/controllers/telemetry", "[", 400, "JSON object"},
			{good, "PATCH", "/v1/controllers/telemetry", `{"bytes_per_token": 5}`, 400, "1024"},
			{good, "PATCH", "/v1/controllers/telemetry", strings.Repeat(" ", 16<<10+1), 413, "over 16384 bytes"},
			{bad, "POST", "/v1/reload", "", 422, "the running config stays: a.yaml:3"},
			{bad, "GET", "/v1/status", "", 503, "did not answer in time"},
		} {
			code, text := c.server.request(t, c.method, c.path, c.body)
			var answer socketapi.Error
			if err := json.Unmarshal([]byte(text), &answer); err != nil || code != c.code || !strings.Contains(answer.Message, c.want) {
				t.Errorf("%s %s: %d %s, want %d %q", c.method, c.path, code, text, c.code, c.want)
			}
		}
	})
}

func TestLongPollOutlastsTimeouts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := servePipes(t, &apitest.Backend{Poll: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			select {
			case <-time.After(time.Hour):
				_, _ = io.WriteString(w, "changed")
			case <-r.Context().Done():
			}
		})})
		if code, text := server.request(t, "GET", "/v1/poll/active", ""); code != 200 || text != "changed" {
			t.Errorf("got %d %q", code, text)
		}
	})
}

func TestStalledClientsAreDropped(t *testing.T) {
	for _, sent := range []string{"GET /v1/sta", "GET /v1/status HTTP/1.1\r\nHost: x\r\n\r\n"} {
		synctest.Test(t, func(t *testing.T) {
			conn, _ := servePipes(t, new(apitest.Backend)).dial(t.Context(), "", "")
			_, err := io.WriteString(conn, sent)
			must(t, err)
			time.Sleep(time.Minute)
			if n, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
				t.Errorf("after %q: read %d, %v", sent, n, err)
			}
		})
	}
}

func TestStatusIsPrintableJSON(t *testing.T) {
	_, text := servePipes(t, new(apitest.Backend)).request(t, "GET", "/v1/status", "")
	if line := strings.ReplaceAll(text, "\n", ""); safetext.Escape(line) != line {
		t.Errorf("not printable: %q", text)
	}
	var got status.Status
	must(t, json.Unmarshal([]byte(text), &got))
	want := apitest.Report()
	odd := &want.Topics[5]
	odd.Name = strings.ToValidUTF8(odd.Name, "\ufffd")
	odd.DDSName, odd.Type = "rt"+odd.Name, odd.Name
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestClient(t *testing.T) {
	socket, backend := apitest.SocketPath(t), new(apitest.Backend)
	c := socketapi.NewClient(socket)
	wantError(t, c.Reload(t.Context()), "shaperd is not running on "+socket)
	apitest.Serve(t, socket, backend)
	must(t, c.Reload(t.Context()))
	must(t, c.Trigger(t.Context(), "telemetry"))
	wantError(t, c.Trigger(t.Context(), "a/b?c"), `no controller "a/b?c"`)
	wantError(t, c.Trigger(t.Context(), ""), "no controller")
	if got := backend.Calls(); !slices.Equal(got, []string{"reload", "trigger telemetry"}) {
		t.Errorf("calls: %q", got)
	}
	wantError(t, socketapi.Explain(socket, os.NewSyscallError("connect", syscall.EACCES)), "use sudo")
}

func TestPatchKeepsOtherParameters(t *testing.T) {
	socket := apitest.SocketPath(t)
	apitest.Serve(t, socket, new(apitest.Backend))
	c := socketapi.NewClient(socket)
	for period, seconds := range map[string]float64{"infinite": -1, "0": 0, "100ns": 1e-7, "33.3ms": 0.0333, "8760h": 8760 * 3600} {
		_, err := c.SetController(t.Context(), "telemetry", map[string]string{"period": period})
		must(t, err)
		got, err := c.SetController(t.Context(), "telemetry", map[string]string{"max_tokens": "unlimited"})
		must(t, err)
		want := apitest.Report().Controllers[1]
		want.PeriodSeconds, want.MaxTokens = seconds, -1
		if diff := cmp.Diff(want, got); diff != "" {
			t.Error(diff)
		}
	}
}
