package pollapi

import (
	"context"
	"net/http"
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// Requests end a wait at once. Counters that run out and readers that come and
// go are looked for this often, so that the data path has nobody to notify.
const recountEvery = 20 * time.Millisecond

// A match is a local writer and a remote reader of it.
type match struct {
	key    poll.Key
	reader rtps.GUID
}

func (a *API) matches(topic string) (all []match) {
	for _, w := range a.opts.Directory.Writers(topic) {
		for _, r := range a.opts.Directory.Readers(w.GUID) {
			addr := r.Addr
			if !addr.IsValid() && len(r.Unicast) > 0 {
				addr = r.Unicast[0].Addr()
			}
			if addr = a.opts.Table.Identify(topic, host(addr), r.Unicast); addr.IsValid() {
				all = append(all, match{poll.Key{Topic: topic, Subscriber: addr, Publisher: w.GUID}, r.GUID})
			}
		}
	}
	return all
}

// count returns how many readers, at one address or at any, some publisher's
// next sample would be sent to. max_hz and every_nth make none inactive: a
// publisher that skipped its work for every_nth would never reach the nth.
func (a *API) count(matches []match, rule poll.Rule, only netip.Addr) int {
	readers := map[rtps.GUID]bool{}
	for _, m := range matches {
		if only.IsValid() && m.key.Subscriber != only {
			continue
		}
		if polled, left := a.opts.Table.State(m.key, rule); !polled || left > 0 || a.opts.Observe {
			readers[m.reader] = true
		}
	}
	return len(readers)
}

// active answers with the count once it is not q.not, or after q.wait.
func (a *API) active(ctx context.Context, w http.ResponseWriter, q query) {
	timeout, tick := time.NewTimer(q.wait), time.NewTicker(recountEvery)
	defer timeout.Stop()
	defer tick.Stop()
	version, matches := a.opts.Directory.Version(), a.matches(q.Topic)
	for late := false; ; {
		changed := a.nextChange()
		if v := a.opts.Directory.Version(); v != version {
			version, matches = v, a.matches(q.Topic)
		}
		n := a.count(matches, a.opts.Rule(q.Topic), q.Subscriber)
		if n > q.not && q.not >= 0 {
			// The publisher will write at once, so the gate has to be open.
			settling, cancel := context.WithTimeout(ctx, settleTimeout)
			_ = a.opts.Settle(settling) // the count is true even so
			cancel()
		}
		if n != q.not || late {
			answer(w, http.StatusOK, struct {
				Topic  string `json:"topic"`
				Active int    `json:"active"`
			}{q.Topic, n})
			return
		}
		select {
		case <-changed:
		case <-tick.C:
		case <-timeout.C:
			late = true
		case <-ctx.Done():
			refuse(w, http.StatusServiceUnavailable, "shaperd is stopping")
			return
		}
	}
}

func (a *API) nextChange() <-chan struct{} {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.changed
}

func (a *API) announce() {
	a.mu.Lock()
	defer a.mu.Unlock()
	close(a.changed)
	a.changed = make(chan struct{})
}
