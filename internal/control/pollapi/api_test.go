package pollapi

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

const camera = "rt/camera"

var (
	self, other = netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2")
	publishers  = []rtps.GUID{{Entity: 0x103}, {Entity: 0x203}}
)

// A robot has two publishers of one topic, and a reader at each of some addresses.
type robot struct {
	*API
	table     *poll.Table
	clock     atomic.Int64
	unsettled atomic.Int32 // how many more calls of Settle fail
	allow     atomic.Pointer[[]netip.Prefix]

	mu      sync.Mutex
	readers []netip.Addr
}

func newRobot(rule poll.Rule, readers ...netip.Addr) *robot {
	r := &robot{table: poll.NewTable(nil), readers: readers}
	r.allow.Store(&[]netip.Prefix{})
	r.API = New(Options{
		Table: r.table, Directory: r,
		Rule: func(string) poll.Rule { return rule },
		Now:  func() time.Duration { return time.Duration(r.clock.Load()) },
		Settle: func(context.Context) error {
			if r.unsettled.Add(-1) >= 0 {
				return context.DeadlineExceeded
			}
			return nil
		},
	})
	return r
}

var _ Directory = (*discovery.Table)(nil)

func (r *robot) Writers(topic string) []discovery.Endpoint {
	if topic != camera {
		return nil
	}
	return []discovery.Endpoint{{GUID: publishers[0]}, {GUID: publishers[1]}}
}

func (r *robot) Readers(rtps.GUID) (all []discovery.Endpoint) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, addr := range r.readers {
		all = append(all, discovery.Endpoint{GUID: rtps.GUID{Entity: rtps.EntityID(i)}, Addr: addr})
	}
	return all
}

func (r *robot) Subscribed(topic string, addr netip.Addr) bool {
	return topic == camera && slices.ContainsFunc(r.Readers(rtps.GUID{}), func(e discovery.Endpoint) bool { return e.Addr == addr })
}

func (r *robot) Version() uint64 { return uint64(len(r.Readers(rtps.GUID{}))) }

// offer returns how many of 10 samples of a publisher go to a subscriber.
func (r *robot) offer(publisher int, to netip.Addr) (passed int) {
	for range 10 {
		if r.table.Admit(0, poll.Key{Topic: camera, Subscriber: to, Publisher: publishers[publisher]}, r.opts.Rule(camera)) <= poll.Counted {
			passed++
		}
	}
	return passed
}

// listen serves the remote side on loopback.
func (r *robot) listen(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- r.Serve(t.Context(), l, func() []netip.Prefix { return *r.allow.Load() }) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return l.Addr().String()
}

func request(h http.Handler, from, line, body string) *httptest.ResponseRecorder {
	method, target, _ := strings.Cut(line, " ")
	req, w := httptest.NewRequest(method, target, strings.NewReader(body)), httptest.NewRecorder()
	req.RemoteAddr = from
	req.Header.Set("X-Forwarded-For", "192.0.2.99")
	h.ServeHTTP(w, req)
	return w
}

func anyone(netip.Addr) bool { return true }

func TestSubscriberClient(t *testing.T) {
	r, ctx := newRobot(poll.Rule{}, self, other), t.Context()
	c := poll.NewRemote(r.listen(t))
	defer c.Close()
	expect := func(want int) func(poll.Status, error) {
		return func(s poll.Status, err error) {
			t.Helper()
			if got := [3]int{r.offer(0, self), r.offer(1, self), r.offer(0, other)}; err != nil || got != [3]int{want, want, 10} {
				t.Errorf("passed %v, want %d of each publisher and all to the other host; %+v, %v", got, want, s, err)
			}
		}
	}
	expect(0)(c.StartFiltered(ctx, "/camera"))
	s, err := c.Set(ctx, "/camera", 3)
	if want := (poll.Status{Topic: camera, Subscriber: self, Publishers: 2, Subscribed: true, Polled: true, Remaining: 3}); s != want {
		t.Errorf("got %+v, want %+v", s, want)
	}
	expect(3)(s, err)
	r.unsettled.Store(1) // so the client has to retry
	expect(2)(c.Add(ctx, camera, 2))
	expect(10)(c.Restore(ctx, "/camera"))
	expect(2)(c.Limit(ctx, "/camera", 0, 5))

	if s, err := c.Support(ctx, "/camera"); err != nil || s.EveryNth != 5 {
		t.Errorf("support: %+v, %v", s, err)
	}
	if _, err := c.Support(ctx, "/nothing"); !errors.Is(err, poll.ErrUnknownTopic) || errors.Is(err, poll.ErrNoShaperd) {
		t.Errorf("support for an unknown topic: %v", err)
	}
	if _, err := c.For(other).Set(ctx, "/camera", 0); err == nil || r.offer(0, other) != 10 {
		t.Error("one host polled for another")
	}
	r.allow.Store(&[]netip.Prefix{netip.PrefixFrom(other, 32)})
	for range 2 { // on the connection that is open, then on a new one
		if _, err := c.Support(ctx, "/camera"); !strings.Contains(fmt.Sprint(err), "poll.allow") || errors.Is(err, poll.ErrNoShaperd) {
			t.Errorf("outside allow: %v", err)
		}
	}
}

func TestPublisherClient(t *testing.T) {
	r, ctx := newRobot(poll.Rule{Polled: true}, self, other, other), t.Context()
	path := filepath.Join(t.TempDir(), "s")
	l, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: r.Local()}
	defer server.Close()
	go func() { _ = server.Serve(l) }()
	c := poll.NewLocal(path)
	defer c.Close()
	expect := func(want int) {
		t.Helper()
		if n, err := c.Active(ctx, "/camera"); n != want || err != nil {
			t.Errorf("%d are active, want %d; %v", n, want, err)
		}
	}
	expect(0)
	go func() { _, _ = c.For(other).Set(ctx, "/camera", 1) }()
	if n, err := c.WaitActive(ctx, "/camera", 0); n != 2 || err != nil {
		t.Errorf("the wait ended with %d, %v", n, err)
	}
	r.offer(0, other)
	expect(2) // the second publisher's sample is still wanted
	if _, err := c.Add(ctx, "/camera", 1); err != nil {
		t.Fatal(err)
	}
	expect(3)
	if got := [...]int{r.offer(0, other), r.offer(1, other), r.offer(0, self), r.offer(1, self)}; got != [...]int{1, 2, 1, 1} {
		t.Errorf("passed %v", got)
	}
	expect(0)
	short, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
	defer cancel()
	if _, err := c.WaitActive(short, "/camera", 0); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, poll.ErrNoShaperd) {
		t.Errorf("a wait that was given up: %v", err)
	}
}

func TestWaitingForTheActiveCount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRobot(poll.Rule{Polled: true}, self)
		const at = 1010 * time.Millisecond
		expect := func(from, to int, after time.Duration, event func()) {
			t.Helper()
			start := time.Now()
			time.AfterFunc(at, event)
			body := request(r.Local(), "", fmt.Sprintf("GET /v1/poll/active?topic=/camera&wait=5s&not=%d", from), "").Body.String()
			if took := time.Since(start); took != after || !strings.Contains(body, fmt.Sprintf(`"active": %d`, to)) {
				t.Errorf("after %v: %s; want %d after %v", took, body, to, after)
			}
		}
		expect(0, 0, 5*time.Second, func() {})
		expect(0, 1, at, func() { request(r.Local(), "", "POST /v1/poll/set", "topic=/camera&count=1") })
		expect(1, 0, at+recountEvery/2, func() { r.offer(0, self); r.offer(1, self) })
		expect(0, 1, at+recountEvery/2, func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.readers = append(r.readers, other)
		})
	})
}

var exchanges = []struct {
	line, body string
	code       int
	want       string
}{
	{"POST /v1/poll/set?topic=/camera&count=3", "", 200, `"remaining": 3`},
	{"POST /v1/poll/add", "topic=rt/camera&count=2\n", 200, `"remaining": 5`},
	{"POST /v1/poll/add?count=1", ` {"topic": "/camera", "id": "a"}`, 200, `"remaining": 6`},
	{"POST /v1/poll/add", `{"topic": "/camera", "count": 1, "id": "a"}`, 200, `"remaining": 6`},
	{"POST /v1/poll/limit", `{"topic": "/camera", "max_hz": 0.5}`, 200, `"max_hz": 0.5`},
	{"POST /v1/poll/start-filtered?topic=/camera", "", 200, `"remaining": 0`},
	{"GET /v1/poll/support?topic=/camera", "", 200, `"subscriber": "192.0.2.7"`},
	{"GET /v1/poll/support?topic=%1b%0a", "", 200, `"topic": "\u001b\n"`},
	{"POST /v1/poll/restore?topic=/camera", "", 200, `"polled": false`},
	{"POST /v1/poll/set?topic=/camera&count=0&subscriber=192.0.2.8", "", 403, "polls for itself"},
	{"POST /v1/poll/set", `{"topic": "/camera", "count": 0, "subscriber": ""}`, 400, "an IP address"},
	{"GET /v1/poll/active?topic=/camera", "", 403, "control socket"},
	{"GET /v1/status", "", 404, "no such route"},
	{"GET /v1/poll/../status", "", 404, "no such route"},
	{"GET /v1/poll/set?topic=/camera&count=3", "", 405, "takes POST"},
	{"POST /v1/poll/set?count=3", "", 400, "topic is missing"},
	{"POST /v1/poll/set?topic=/camera", "", 400, "count is missing"},
	{"POST /v1/poll/limit?topic=/camera", "", 400, "max_hz or every_nth is missing"},
	{"POST /v1/poll/set?topic=/camera&n=3", "", 400, "takes topic, count"},
	{"POST /v1/poll/set?topic=/camera&count=3", "count=4", 400, "more than once"},
	{"POST /v1/poll/set?topic=/camera&count=1.5", "", 400, "a whole number"},
	{"POST /v1/poll/set?topic=/camera&count=-1", "", 400, "count -1"},
	{"POST /v1/poll/limit?topic=/camera&max_hz=NaN", "", 400, "max_hz NaN"},
	{"POST /v1/poll/set?topic=ros_discovery_info&count=0", "", 400, "cannot be polled"},
	{"POST /v1/poll/set", `{"topic": `, 400, "not a JSON object"},
	{"POST /v1/poll/set", strings.Repeat("a", maxBody+1), 413, "over 4096 bytes"},
}

func TestRemoteRoutes(t *testing.T) {
	h := newRobot(poll.Rule{}).remote(anyone)
	for _, e := range exchanges {
		w := request(h, "[::ffff:192.0.2.7]:4000", e.line, e.body)
		if w.Code != e.code || !strings.Contains(w.Body.String(), e.want) {
			t.Errorf("%s: got %d %s, want %d with %s", e.line, w.Code, w.Body, e.code, e.want)
		}
	}
	req, w := httptest.NewRequest(http.MethodPost, "/v1/poll/set?topic=/camera&count=0", nil), httptest.NewRecorder()
	req.Header.Set("Origin", "http://elsewhere.example")
	if h.ServeHTTP(w, req); w.Code != http.StatusForbidden {
		t.Errorf("a web page got status %d", w.Code)
	}
}

func FuzzRequest(f *testing.F) {
	for _, e := range exchanges {
		method, target, _ := strings.Cut(e.line, " ")
		path, query, _ := strings.Cut(target, "?")
		f.Add(method, path, query, e.body)
	}
	f.Fuzz(func(t *testing.T, method, path, query, body string) {
		r := newRobot(poll.Rule{}, self, other)
		req, w := httptest.NewRequest(http.MethodGet, "/", strings.NewReader(body)), httptest.NewRecorder()
		req.Method, req.URL.Path, req.URL.RawQuery, req.RemoteAddr = method, path, query, "127.0.0.1:1"
		if r.remote(anyone).ServeHTTP(w, req); w.Code >= 500 || w.Body.Len() == 0 || r.offer(0, other) != 10 {
			t.Errorf("status %d, %s; another host gets %d of 10", w.Code, w.Body, r.offer(0, other))
		}
	})
}
