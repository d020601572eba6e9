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

// afterGrace is take, but leaves ordinary traffic some time to settle the matter.
func (a *attempts) afterGrace(now time.Duration) bool {
	if !a.pending {
		*a = attempts{due: now + discoveryGrace, pending: true}
	}
	return a.take(now)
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
	// nodes says that it is the participant's ROS nodes that are wanted.
	nodes bool
}

// Wanted reports traffic from an endpoint that is not in the table, or from a
// local writer to a destination where it has no known reader, for Ask to look
// into. Other calls do nothing. About once a second is enough.
func (t *Table) Wanted(now time.Duration, guid rtps.GUID, src, dst netip.AddrPort, inbound bool) {
	if guid.Entity.Builtin() || isAsker(guid.Prefix) {
		return
	}
	q := query{datagramInfo: datagramInfo{now, src, dst, inbound}, guid: guid}
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.participants[guid.Prefix]; p != nil {
		t.renew(now, p)
		// A client in a container may have shown only in what its server said.
		if !inbound && !p.local && len(p.sources) == 0 {
			p.local = true
			t.changed(p)
		}
	}
	// A reader that answers this host's writers is as good as written to.
	t.host(now, src.Addr(), len(t.hosts) < boundFor(maxHosts, inbound))
	t.notePorts(q.datagramInfo, guid.Prefix)
	key := wantKey{guid.Prefix, dst}
	w := t.wants[key]
	if w != nil {
		w.now = now // time alone may settle it
	}
	if t.settled(q) || w != nil && !t.settled(w.query) {
		return
	}
	if w != nil || len(t.wants) < boundFor(maxWants, inbound) {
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
	case itself || p != nil && (p.lapsed || p.aloof):
		return true
	case q.nodes:
		return p == nil || !t.wantsNodes(p)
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
	return q.dst.Addr().IsMulticast() && t.unread(q.now, e)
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
// Nodes are left out unless they are allowed, or there is other business.
func (t *Table) dueQueries(now time.Duration, nodes bool) []query {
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
		case p.attempts.afterGrace(now):
			queries = append(queries, query{datagramInfo: p.last, guid: participantGUID(p.prefix)})
		}
	}
	if nodes || len(queries) > 0 {
		queries = append(queries, t.nodeQueries(now)...)
	}
	return queries
}

// resetHistories forgets how much was seen of the histories that should have
// settled a want, so that they are fetched again.
func (t *Table) resetHistories(w *want) {
	for _, p := range t.possibleOwners(w) {
		if p.complete() || p.doubted {
			p.publications, p.subscriptions, p.doubted = history{}, history{}, false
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
		// Of a group, a history that was watched as it grew is better than a new one.
		if p.remote() && (slices.Contains(p.info.Unicast, w.dst) || w.dst.Addr().IsMulticast() && p.doubted) {
			list = append(list, p)
		}
	}
	return list
}
