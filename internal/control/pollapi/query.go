package pollapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

const (
	maxBody     = 4 << 10
	defaultWait = 30 * time.Second
	maxWait     = 10 * time.Minute
)

// A query is the parameters of any route.
type query struct {
	poll.Request
	not  int // wait while the active count is this; -1 for no wait
	wait time.Duration
}

func readQuery(w http.ResponseWriter, r *http.Request, rt route) (query, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if err != nil {
		return query{}, fmt.Errorf("reading the body: %w", err)
	}
	return parseQuery(r.URL.RawQuery, body, rt)
}

// parseQuery takes parameters from the URL and from a body that is a form or a
// JSON object. It goes by the body's look, since curl -d calls both a form.
func parseQuery(rawQuery string, body []byte, rt route) (query, error) {
	var object map[string]json.RawMessage
	if body = bytes.TrimSpace(body); bytes.HasPrefix(body, []byte("{")) {
		if err := json.Unmarshal(body, &object); err != nil {
			return query{}, fmt.Errorf("the body is not a JSON object: %w", err)
		}
		body = nil
	}
	values, err := url.ParseQuery(rawQuery + "&" + string(body))
	if err != nil {
		return query{}, fmt.Errorf("reading the parameters: %w", err)
	}
	for name, raw := range object {
		var text string
		if json.Unmarshal(raw, &text) != nil {
			text = string(raw) // a number
		}
		values.Add(name, text)
	}

	q := query{Request: poll.Request{Op: rt.op}, not: -1, wait: defaultWait}
	known := strings.Fields("topic " + rt.params)
	for _, name := range slices.Sorted(maps.Keys(values)) {
		switch given := values[name]; {
		case !slices.Contains(known, name):
			return query{}, fmt.Errorf("unknown parameter %q; this route takes %s", name, strings.Join(known, ", "))
		case len(given) > 1:
			return query{}, fmt.Errorf("%s is given more than once", name)
		default:
			if want := q.set(name, given[0]); want != "" {
				return query{}, fmt.Errorf("%s is %q, and must be %s", name, given[0], want)
			}
		}
	}
	switch {
	case q.Topic == "":
		return query{}, errors.New("topic is missing")
	case len(rt.required) > 0 && !slices.ContainsFunc(rt.required, values.Has):
		return query{}, fmt.Errorf("%s is missing", strings.Join(rt.required, " or "))
	case values.Has("wait") && !values.Has("not"):
		return query{}, errors.New("wait needs not, the count to wait for a change from")
	}
	return q, nil
}

// set stores one parameter. If the value is bad, it says what would be good.
func (q *query) set(name, value string) (want string) {
	var err error
	ok := true
	switch name {
	case "topic":
		q.Topic = rtps.DDSName(value)
	case "id":
		q.ID = value
	case "subscriber":
		want = "an IP address"
		q.Subscriber, err = netip.ParseAddr(value)
		q.Subscriber = host(q.Subscriber)
	case "count":
		want = "a whole number"
		q.Count, err = strconv.ParseInt(value, 10, 64)
	case "every_nth":
		want = "a whole number"
		q.EveryNth, err = strconv.Atoi(value)
	case "max_hz":
		want = "a number"
		q.MaxHz, err = strconv.ParseFloat(value, 64)
	case "not":
		want = "a whole number, 0 or more"
		q.not, err = strconv.Atoi(value)
		ok = q.not >= 0
	case "wait":
		want = "a time such as 30s, up to 10m"
		q.wait, err = time.ParseDuration(value)
		ok = q.wait >= 0 && q.wait <= maxWait
	}
	if err == nil && ok {
		return ""
	}
	return want
}

// host spells an address as packets do.
func host(a netip.Addr) netip.Addr { return a.Unmap().WithZone("") }
