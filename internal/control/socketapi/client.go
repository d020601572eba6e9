package socketapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/control/status"
)

const maxAnswer = 256 << 20

// A Client calls the daemon on one socket. It connects for each call, so it
// outlives a restart of the daemon.
type Client struct {
	socket string
	http   http.Client
}

// NewClient returns a client for the socket at path.
func NewClient(path string) *Client {
	return &Client{path, http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", path)
		},
	}}}
}

// Status returns the daemon's report.
func (c *Client) Status(ctx context.Context) (status.Status, error) {
	return call[status.Status](ctx, c, answerTimeout, http.MethodGet, "status", nil)
}

// RawStatus returns the report as it was sent, with the fields of a newer daemon.
func (c *Client) RawStatus(ctx context.Context) (json.RawMessage, error) {
	return call[json.RawMessage](ctx, c, answerTimeout, http.MethodGet, "status", nil)
}

// Reload makes the daemon read its config file again.
func (c *Client) Reload(ctx context.Context) error {
	_, err := call[struct{}](ctx, c, reloadTimeout, http.MethodPost, "reload", nil)
	return err
}

// Trigger replenishes a controller's buckets once.
func (c *Client) Trigger(ctx context.Context, name string) error {
	_, err := call[struct{}](ctx, c, answerTimeout, http.MethodPost, controllerPath(name)+"/trigger", nil)
	return err
}

// Controllers returns all controllers.
func (c *Client) Controllers(ctx context.Context) ([]status.Controller, error) {
	return call[[]status.Controller](ctx, c, answerTimeout, http.MethodGet, "controllers", nil)
}

// Controller returns one controller.
func (c *Client) Controller(ctx context.Context, name string) (status.Controller, error) {
	return call[status.Controller](ctx, c, answerTimeout, http.MethodGet, controllerPath(name), nil)
}

// SetController changes the given parameters, spelt as in the config, and
// returns the result.
func (c *Client) SetController(ctx context.Context, name string, params map[string]string) (status.Controller, error) {
	body, err := json.Marshal(params)
	if err != nil {
		return status.Controller{}, err
	}
	return call[status.Controller](ctx, c, answerTimeout, http.MethodPatch, controllerPath(name), body)
}

// controllerPath keeps an empty name, or dots, from leading to another route.
func controllerPath(name string) string {
	return "controllers/" + strings.ReplaceAll(url.PathEscape(cmp.Or(name, " ")), ".", "%2E")
}

func call[T any](ctx context.Context, c *Client, timeout time.Duration, method, path string, body []byte) (answer T, err error) {
	// Outlast the daemon's own timeout, whose answer says more.
	ctx, cancel := context.WithTimeout(ctx, timeout+time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, "http://shaperd/v1/"+path, bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return answer, Explain(c.socket, err)
	}
	defer response.Body.Close()

	decoder := json.NewDecoder(io.LimitReader(response.Body, maxAnswer))
	if response.StatusCode != http.StatusOK {
		refusal := &Error{Code: response.StatusCode}
		if decoder.Decode(refusal) != nil || refusal.Message == "" {
			refusal.Message = fmt.Sprintf("%s answered %s: is it shaperd's socket?", c.socket, response.Status)
		}
		return answer, refusal
	}
	if err := decoder.Decode(&answer); err != nil {
		return answer, fmt.Errorf("reading the answer from %s: %w", c.socket, err)
	}
	return answer, nil
}

// Explain turns a failure to reach the socket into a line that says what to
// do. Other errors, and nil, pass through.
func Explain(socket string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return fmt.Errorf("shaperd is not running on %s: start it, or name its socket with --socket", socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %s: use sudo, or join the socket's group (control.group)", socket)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, unix.EAGAIN):
		return fmt.Errorf("shaperd does not answer on %s: it may be frozen or overloaded", socket)
	}
	if transport, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("talking to %s: %w", socket, transport.Err)
	}
	return err
}
