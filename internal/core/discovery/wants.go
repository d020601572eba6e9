package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	maxWants = 4096
	// wantLife is long so that a writer that cannot be named, and seldom
	// writes, is not asked about afresh each time.
	wantLife = time.Hour
	// discoveryGrace is the time that ordinary discovery has to show a participant's
	// endpoints before it is asked for them.
	discoveryGrace = time.Second
)

// backoff holds the least time from each attempt to the next. After one more
// attempt than that, the matter is given up.
var backoff = [...]time.Duration{3 * time.Second, 6 * time.Second, 15 * time.Second, time.Minute}

// boundFor returns how much of a bound is open. Half is kept from what other hosts
// can bring about, so that they cannot keep this one's writers from being named.
func boundFor(bound int, foreign bool) int {
	if foreign {
		return bound / 2
	}
	return bound
}

type attempts struct {
	made    int
	due     time.Duration
	pending bool // due is set
}

// take reports whether an attempt is due, and counts it if so.
func (a *attempts) take(now time.Duration) bool {
	if a.made > len(backoff) || now < a.due {
		return false
	}
	a.due = now + backoff[min(a.made, len(backoff)-1)]
	a.made++
	return true
}

// One want stands for all of a participant's endpoints, since one answer does.
type wantKey struct {
	prefix rtps.Prefix
	dst    netip.AddrPort
}

type want struct {
	query
	attempts attempts
}

// A query is a reason to ask, and a datagram that shows where.
type query struct {
	datagramInfo
	// guid is an endpoint that is unknown, or has an unknown reader at dst; or
	// a participant whose history has not all been seen.
	guid rtps.GUID
}

// Wanted reports traffic from an endpoint that is not in the table, or from a
// local writer to a destination where it has no known reader, for Ask to look
// into. Other calls do nothing. About once a second is enough.
func (t *Table) Wanted(now time.Duration, guid rtps.GUID, src, dst netip.AddrPort, inbound bool) {
	if guid.Entity.Builtin() || isAsker(guid.Prefix) {
		return
	}
	q := query{datagramInfo{now, src, dst, inbound}, guid}
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.participants[guid.Prefix]; p != nil {
		t.renew(now, p)
	}
	// A reader that answers this host's writers is as good as written to.
	t.host(now, src.Addr(), len(t.hosts) < boundFor(maxHosts, inbound))
	t.notePorts(q.datagramInfo, guid.Prefix)
	if t.settled(q) {
		return
	}
	key := wantKey{guid.Prefix, dst}
	if w := t.wants[key]; w != nil && !t.settled(w.query) {
		w.now = now
	} else if w != nil || len(t.wants) < boundFor(maxWants, inbound) {
		t.wants[key] = &want{query: q}
		select {
		case t.wake <- struct{}{}:
		default:
		}
	}
}

// settled reports whether there is nothing more to learn about a query.
func (t *Table) settled(q query) bool {
	_, itself := t.disposed.find(q.guid)
	_, owner := t.disposed.find(participantGUID(q.guid.Prefix))
	p := t.participants[q.guid.Prefix]
	switch {
	case itself || p != nil && p.lapsed:
		return true
	case q.guid.Entity == rtps.EntityParticipant:
		return p == nil || p.complete()
	case owner:
		// One that was only silent for very long may be back.
		disposal, _ := t.disposed.find(participantGUID(q.guid.Prefix))
		return q.now-disposal.at < ignoreAfterGoodbye
	}
	e := t.find(q.guid)
	if e == nil || q.inbound || !e.writer {
		return e != nil
	}
	for r := range t.topics[topicKey{e.Topic, false}] {
		if r.owner.remote() && sameDomain(p, r.owner) && r.receives(q.dst) {
			return true
		}
	}
	return false
}

// receives reports whether datagrams to dst are meant for this reader.
func (e *entry) receives(dst netip.AddrPort) bool {
	out := e.export()
	if slices.Contains(out.Unicast, dst) || slices.Contains(out.Multicast, dst) {
		return true
	}
	// Behind address translation its ports are not the ones that it states.
	return e.owner.sendsFrom(dst.Addr()) && !hasAddr(out.Unicast, dst.Addr())
}

func (t *Table) expireWants(now time.Duration) {
	for key, w := range t.wants {
		if now-w.now > wantLife || t.settled(w.query) {
			delete(t.wants, key)
		}
	}
}

// dueQueries returns what should be asked about now, and counts the attempts.
func (t *Table) dueQueries(now time.Duration) []query {
	t.mu.Lock()
	defer t.mu.Unlock()
	var queries []query
	for _, w := range t.wants {
		if trial := w.attempts; trial.take(now) && !t.settled(w.query) {
			w.attempts = trial
			t.resetHistories(w)
			queries = append(queries, w.query)
		}
	}
	for _, p := range t.participants {
		switch {
		case p.complete():
			p.attempts = attempts{}
		case p.lapsed || !p.last.src.IsValid() || t.hosts[p.last.src.Addr()] == nil:
		case !p.attempts.pending:
			p.attempts = attempts{due: now + discoveryGrace, pending: true}
		case p.attempts.take(now):
			queries = append(queries, query{p.last, participantGUID(p.prefix)})
		}
	}
	return queries
}

// resetHistories forgets how much was seen of the histories that should have
// settled a want, so that they are fetched again.
func (t *Table) resetHistories(w *want) {
	for _, p := range t.possibleOwners(w) {
		if p.complete() {
			p.publications, p.subscriptions = history{}, history{}
			p.attempts = attempts{made: len(backoff) + 1, pending: true} // the want's count rules
		}
	}
}

func (t *Table) possibleOwners(w *want) (list []*participant) {
	if t.find(w.guid) == nil {
		if p := t.participants[w.guid.Prefix]; p != nil {
			list = append(list, p)
		}
		return list
	}
	for _, p := range t.participants {
		if p.remote() && (slices.Contains(p.info.Unicast, w.dst) || slices.Contains(p.info.Multicast, w.dst)) {
			list = append(list, p)
		}
	}
	return list
}
