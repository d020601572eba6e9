package poll

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"time"
)

const (
	attempts       = 3
	attemptTimeout = 4 * time.Second
	retryPause     = 200 * time.Millisecond
	maxAnswer      = 16 << 10
	// Every answer from the poll routes has this header.
	signature = "Shaperd-Poll"
)

func newClient(network, address string) *Client {
	return &Client{where: address, http: &http.Client{
		// No proxy: the address that a request comes from says whom it is for.
		Transport: &http.Transport{
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				return (&net.Dialer{Timeout: attemptTimeout}).DialContext(ctx, network, address)
			},
			MaxIdleConnsPerHost: 2,
			IdleConnTimeout:     20 * time.Second, // sooner than the server's
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// call makes a request that the server may hold for wait, and decodes the answer.
func call[T any](ctx context.Context, c *Client, method, route string, params url.Values, wait time.Duration) (answer T, err error) {
	if c.subscriber.IsValid() {
		params.Set("subscriber", c.subscriber.String())
	}
	target := "http://shaperd/v1/poll/" + route + "?" + params.Encode()
	for attempt := 1; ; attempt++ {
		body, again, err := c.try(ctx, method, target, wait)
		if err == nil {
			if err := json.Unmarshal(body, &answer); err != nil {
				return answer, fmt.Errorf("reading the answer from %s: %w", c.where, err)
			}
			return answer, nil
		}
		if !again || attempt == attempts {
			return answer, err
		}
		select {
		case <-ctx.Done():
			return answer, err
		case <-time.After(time.Duration(attempt) * retryPause):
		}
	}
}

// try makes one attempt. After an error, again says whether another may succeed.
func (c *Client) try(ctx context.Context, method, target string, wait time.Duration) (body []byte, again bool, err error) {
	attempt, cancel := context.WithTimeout(ctx, wait+attemptTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(attempt, method, target, nil)
	if err != nil {
		return nil, false, err
	}
	resp, err := c.http.Do(req)
	if err != nil {
		// Giving up on a long wait says nothing about the server.
		if ended := ctx.Err(); errors.Is(ended, context.Canceled) || ended != nil && wait > 0 {
			return nil, false, ended
		}
		again, err = c.unanswered(errors.Unwrap(err)) // without the URL
		return nil, again, err
	}
	defer resp.Body.Close()
	if resp.Header.Get(signature) == "" {
		return nil, false, fmt.Errorf("%w at %s: another HTTP server does, with status %d", ErrNoShaperd, c.where, resp.StatusCode)
	}
	body, err = io.ReadAll(io.LimitReader(resp.Body, maxAnswer))
	if err != nil {
		return nil, true, fmt.Errorf("reading the answer from %s: %w", c.where, err)
	}
	if resp.StatusCode == http.StatusOK {
		return body, false, nil
	}
	var refusal struct {
		Error string `json:"error"`
	}
	if json.Unmarshal(body, &refusal) != nil || refusal.Error == "" {
		refusal.Error = fmt.Sprintf("shaperd answered with status %d", resp.StatusCode)
	}
	busy := resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode == http.StatusServiceUnavailable
	return nil, busy, errors.New(refusal.Error)
}

// unanswered explains a failure to reach the server.
func (c *Client) unanswered(cause error) (again bool, err error) {
	if _, malformed := errors.AsType[*net.AddrError](cause); malformed {
		return false, fmt.Errorf("%q is not HOST:PORT: %w", c.where, cause)
	}
	if errors.Is(cause, fs.ErrPermission) {
		return false, fmt.Errorf("not allowed to connect to %s: %w", c.where, cause)
	}
	absent := errors.Is(cause, syscall.ECONNREFUSED) || errors.Is(cause, fs.ErrNotExist)
	return !absent, fmt.Errorf("%w at %s: %w", ErrNoShaperd, c.where, cause)
}
