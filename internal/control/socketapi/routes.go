package socketapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/shaper"
)

// A Backend is the daemon, as the control socket sees it.
type Backend interface {
	Status(ctx context.Context) (status.Status, error)
	Trigger(ctx context.Context, controller string) error
	// Reload leaves the running config in force if it fails.
	Reload(ctx context.Context) error
	SetController(ctx context.Context, name string, p shaper.Params) error
	// PollHandler serves everything under /v1/poll/.
	PollHandler() http.Handler
}

// ErrNotFound is wrapped by a Backend's errors for an unknown controller.
var ErrNotFound = errors.New("not found")

// An Error is the answer to a request that failed.
type Error struct {
	Code    int    `json:"-"` // the HTTP status
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

type api struct {
	backend  Backend
	changing sync.Mutex // a patch reads and then writes
}

func newHandler(b Backend) http.Handler {
	a := &api{backend: b}
	mux := http.NewServeMux()
	allowed := map[string][]string{}
	for pattern, h := range map[string]http.Handler{
		"GET /v1/status":                      endpoint(answerTimeout, a.status),
		"POST /v1/reload":                     endpoint(reloadTimeout, a.reload),
		"GET /v1/controllers":                 endpoint(answerTimeout, a.controllers),
		"GET /v1/controllers/{name}":          endpoint(answerTimeout, a.controller),
		"PATCH /v1/controllers/{name}":        endpoint(answerTimeout, a.patchController),
		"POST /v1/controllers/{name}/trigger": endpoint(answerTimeout, a.trigger),
	} {
		mux.Handle(pattern, h)
		method, path, _ := strings.Cut(pattern, " ")
		allowed[path] = append(allowed[path], method)
	}
	// The mux's own refusals are not JSON.
	for path, methods := range allowed {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Allow", strings.Join(methods, ", "))
			fail(w, &Error{http.StatusMethodNotAllowed, r.URL.Path + " takes " + strings.Join(methods, " or ")})
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		fail(w, &Error{http.StatusNotFound, "no such route: " + r.URL.Path})
	})
	mux.Handle("/v1/poll/", b.PollHandler())
	return http.MaxBytesHandler(mux, maxBody)
}

func endpoint[T any](timeout time.Duration, answer func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), timeout)
		defer cancel()
		body, err := answer(r.WithContext(ctx))
		if err != nil {
			fail(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		if err := safetext.WriteJSON(w, body); err != nil {
			fail(w, err) // nothing was written, or the client has gone
		}
	}
}

func fail(w http.ResponseWriter, err error) {
	answer := &Error{http.StatusInternalServerError, err.Error()}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		answer = &Error{http.StatusServiceUnavailable, "the data path did not answer in time"}
	case errors.Is(err, context.Canceled):
		answer = &Error{http.StatusServiceUnavailable, "shaperd is stopping"}
	case errors.As(err, &answer):
	case errors.Is(err, ErrNotFound):
		answer.Code = http.StatusNotFound
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(answer.Code)
	_ = safetext.WriteJSON(w, answer)
}

func (a *api) status(r *http.Request) (status.Status, error) { return a.backend.Status(r.Context()) }

func (a *api) reload(r *http.Request) (struct{}, error) {
	a.changing.Lock()
	defer a.changing.Unlock()
	err := a.backend.Reload(r.Context())
	if err != nil && r.Context().Err() == nil {
		err = &Error{http.StatusUnprocessableEntity, fmt.Sprintf("reload refused, the running config stays: %v", err)}
	}
	return struct{}{}, err
}
