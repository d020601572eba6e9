package poll

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"time"
)

// The outcomes of a support check, other than support.
var (
	// ErrNoShaperd means that nothing answered, or that what did is not
	// shaperd. Any of a Client's methods may wrap it.
	ErrNoShaperd = errors.New("no shaperd answers")
	// ErrUnknownTopic means that shaperd runs, but knows no publisher of the
	// topic on its host. Requests still apply once there is one.
	ErrUnknownTopic = errors.New("shaperd knows no publisher of the topic")
	// ErrObserving means that shaperd runs with --observe, and holds nothing back.
	ErrObserving = errors.New("shaperd runs with --observe, so polls do nothing")
)

// Status is how a topic stands for a subscriber. For every subscriber at once,
// it is what a new one would start with.
type Status struct {
	Topic string `json:"topic"` // the DDS name
	// Subscriber is the address that shaperd knows the subscriber by. It is
	// zero for every subscriber.
	Subscriber netip.Addr `json:"subscriber,omitzero"`
	Publishers int        `json:"publishers"` // on shaperd's host
	// Subscribed says whether discovery has seen a reader at that address.
	Subscribed bool    `json:"subscribed"`
	Polled     bool    `json:"polled"`    // a counter is in force
	Remaining  int64   `json:"remaining"` // the largest counter over the publishers
	MaxHz      float64 `json:"max_hz"`    // in force; 0 is no limit
	EveryNth   int     `json:"every_nth"` // in force; 0 is no limit
	// Observing says that shaperd only observes: every sample passes, whatever
	// the other fields say.
	Observing bool `json:"observing,omitzero"`
}

// A Client makes requests of one shaperd, and is safe for concurrent use.
// Topics are ROS names ("/scan") or DDS names ("rt/scan"). A request that gets
// no answer is retried, and counts once. When one returns, it is in force.
type Client struct {
	http       *http.Client
	where      string // for errors
	subscriber netip.Addr
}

// NewRemote returns a subscriber's client for the robot's poll.listen address,
// such as "robot:7399". Its requests are for this host's subscriptions.
func NewRemote(hostPort string) *Client { return newClient("tcp", hostPort) }

// NewLocal returns a client for the control socket at path. Its requests are
// for every subscriber, and it can count the active ones.
func NewLocal(path string) *Client { return newClient("unix", path) }

// For returns a client whose requests are for one subscriber, or for every one
// if the address is zero. Only the control socket allows that.
func (c *Client) For(subscriber netip.Addr) *Client {
	narrowed := *c
	narrowed.subscriber = subscriber
	return &narrowed
}

// Close releases the connections that the client keeps open.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Set passes the next n samples of each publisher, then none.
func (c *Client) Set(ctx context.Context, topic string, n int64) (Status, error) {
	return c.change(ctx, "set", url.Values{"topic": {topic}, "count": {strconv.FormatInt(n, 10)}})
}

// Add passes n more samples of each publisher.
func (c *Client) Add(ctx context.Context, topic string, n int64) (Status, error) {
	return c.change(ctx, "add", url.Values{"topic": {topic}, "count": {strconv.FormatInt(n, 10)}})
}

// StartFiltered stops the topic. Call it before subscribing, and nothing
// arrives until the first poll.
func (c *Client) StartFiltered(ctx context.Context, topic string) (Status, error) {
	return c.Set(ctx, topic, 0)
}

// Restore returns to a normal subscription, with no counter and no limits but
// the operator's.
func (c *Client) Restore(ctx context.Context, topic string) (Status, error) {
	return c.change(ctx, "restore", url.Values{"topic": {topic}})
}

// Limit asks for at most maxHz samples a second of each publisher, and only
// every nth. Zero lifts either. The operator's limits hold where stricter.
func (c *Client) Limit(ctx context.Context, topic string, maxHz float64, everyNth int) (Status, error) {
	return c.change(ctx, "limit", url.Values{
		"topic":     {topic},
		"max_hz":    {strconv.FormatFloat(maxHz, 'g', -1, 64)},
		"every_nth": {strconv.Itoa(everyNth)},
	})
}

func (c *Client) change(ctx context.Context, route string, params url.Values) (Status, error) {
	params.Set("id", rand.Text())
	return call[Status](ctx, c, http.MethodPost, route, params, 0)
}

// Support checks that polling the topic would work, and changes nothing. If it
// would not, the error wraps ErrNoShaperd, ErrObserving or ErrUnknownTopic, or is
// shaperd's reason for refusing this caller. With ErrObserving and
// ErrUnknownTopic the Status is valid.
func (c *Client) Support(ctx context.Context, topic string) (Status, error) {
	s, err := call[Status](ctx, c, http.MethodGet, "support", url.Values{"topic": {topic}}, 0)
	switch {
	case err != nil:
	case s.Observing:
		err = ErrObserving
	case s.Publishers == 0:
		err = fmt.Errorf("%w %q", ErrUnknownTopic, topic)
	}
	return s, err
}

// Active counts the matched readers on other hosts whose counter, if they have
// one, is not 0. It needs the control socket.
func (c *Client) Active(ctx context.Context, topic string) (int, error) {
	return c.active(ctx, url.Values{"topic": {topic}}, 0)
}

// WaitActive waits until the active count is not last, and returns it.
func (c *Client) WaitActive(ctx context.Context, topic string, last int) (int, error) {
	const wait = 30 * time.Second
	params := url.Values{"topic": {topic}, "not": {strconv.Itoa(last)}, "wait": {wait.String()}}
	for {
		if n, err := c.active(ctx, params, wait); err != nil || n != last {
			return n, err
		}
	}
}

func (c *Client) active(ctx context.Context, params url.Values, wait time.Duration) (int, error) {
	type count struct {
		Active int `json:"active"`
	}
	answer, err := call[count](ctx, c, http.MethodGet, "active", params, wait)
	return answer.Active, err
}
