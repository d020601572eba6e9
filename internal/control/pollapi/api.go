package pollapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// settleTimeout bounds the wait for the data path to apply a change to the poll
// table.
const settleTimeout = 3 * time.Second

// A Directory knows who publishes and subscribes. *discovery.Table is one.
type Directory interface {
	Writers(ddsTopic string) []discovery.Endpoint
	Readers(writer rtps.GUID) []discovery.Endpoint
	Subscribed(ddsTopic string, addr netip.Addr) bool
	Version() uint64
}

// Options are what the routes work on.
type Options struct {
	Table     *poll.Table
	Directory Directory
	Rule      func(ddsTopic string) poll.Rule
	Now       func() time.Duration
	// Settle returns once every pipeline has applied the table's changes.
	Settle func(context.Context) error
	// Observe says that no pipeline obeys the table.
	Observe bool
}

// An API answers poll requests.
type API struct {
	opts Options

	mu      sync.Mutex
	changed chan struct{} // closed and replaced after each request that is applied
}

// New returns an API.
func New(opts Options) *API { return &API{opts: opts, changed: make(chan struct{})} }

// Local returns the handler for the control socket.
func (a *API) Local() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { a.handle(w, r, netip.Addr{}) })
}

type route struct {
	op        poll.Op // zero if it changes nothing, and then it takes GET
	params    string  // besides topic
	required  []string
	localOnly bool
}

var routes = map[string]route{
	"set":            {op: poll.Set, params: "count id subscriber", required: []string{"count"}},
	"add":            {op: poll.Add, params: "count id subscriber", required: []string{"count"}},
	"start-filtered": {op: poll.Set, params: "id subscriber"},
	"restore":        {op: poll.Restore, params: "id subscriber"},
	"limit":          {op: poll.Limit, params: "max_hz every_nth id subscriber", required: []string{"max_hz", "every_nth"}},
	"support":        {params: "subscriber"},
	"active":         {params: "not wait subscriber", localOnly: true},
}

// handle answers a request. The caller is zero on the control socket.
func (a *API) handle(w http.ResponseWriter, r *http.Request, caller netip.Addr) {
	name, _ := strings.CutPrefix(r.URL.Path, "/v1/poll/")
	rt, ok := routes[name]
	method := http.MethodPost
	if rt.op == 0 {
		method = http.MethodGet
	}
	switch {
	case !ok:
		refuse(w, http.StatusNotFound, "no such route; try /v1/poll/set, add, restore, start-filtered, limit or support")
		return
	case rt.localOnly && caller.IsValid():
		refuse(w, http.StatusForbidden, "the active count is served only on the robot's control socket")
		return
	case r.Method != method:
		w.Header().Set("Allow", method)
		refuse(w, http.StatusMethodNotAllowed, r.URL.Path+" takes "+method)
		return
	}
	q, err := readQuery(w, r, rt)
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		refuse(w, http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is over %d bytes", maxBody))
		return
	}
	if err != nil {
		refuse(w, http.StatusBadRequest, err.Error())
		return
	}
	if caller.IsValid() {
		if q.Subscriber.IsValid() {
			refuse(w, http.StatusForbidden, "a host polls for itself: only the robot's control socket takes a subscriber")
			return
		}
		q.Subscriber = caller
	}
	switch {
	case rt.op != 0:
		a.change(r.Context(), w, q.Request)
	case rt.localOnly:
		a.active(r.Context(), w, q)
	default:
		answer(w, http.StatusOK, a.status(q.Topic, q.Subscriber))
	}
}

func (a *API) change(ctx context.Context, w http.ResponseWriter, req poll.Request) {
	if req.Op == poll.Add {
		for _, m := range a.matches(req.Topic) {
			req.Matched = append(req.Matched, m.key)
		}
	}
	switch err := a.opts.Table.Apply(a.opts.Now(), req); {
	case errors.Is(err, poll.ErrFull):
		refuse(w, http.StatusInsufficientStorage, err.Error())
		return
	case err != nil:
		refuse(w, http.StatusBadRequest, err.Error())
		return
	}
	status := a.status(req.Topic, req.Subscriber)
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	err := a.opts.Settle(ctx)
	a.announce()
	if err != nil {
		refuse(w, http.StatusServiceUnavailable, "the request is recorded, but the data path has not confirmed it; retry with the same id")
		return
	}
	answer(w, http.StatusOK, status)
}

func (a *API) status(topic string, subscriber netip.Addr) poll.Status {
	table, rule, writers := a.opts.Table, a.opts.Rule(topic), a.opts.Directory.Writers(topic)
	key := poll.Key{Topic: topic, Subscriber: subscriber}
	s := poll.Status{Topic: topic, Subscriber: subscriber, Publishers: len(writers), Observing: a.opts.Observe}
	s.Subscribed = subscriber.IsValid() && a.opts.Directory.Subscribed(topic, subscriber)
	s.MaxHz, s.EveryNth = table.Limits(key, rule)
	s.Polled, s.Remaining = table.State(key, rule)
	for i, w := range writers {
		key.Publisher = w.GUID
		if _, n := table.State(key, rule); i == 0 || n > s.Remaining {
			s.Remaining = n
		}
	}
	return s
}

func answer[T any](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Shaperd-Poll", "1") // tells a client that this is shaperd
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(code)
	_ = safetext.WriteJSON(w, body) // the caller has gone
}

func refuse(w http.ResponseWriter, code int, why string) {
	answer(w, code, struct {
		Error string `json:"error"`
	}{why})
}
