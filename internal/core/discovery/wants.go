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
	// grace is the time that ordinary discovery has to show a participant's
	// endpoints before it is asked for them.
	grace = time.Second
)

// backoff holds the least time from each attempt to the next. After one more
// attempt than that, the matter is given up.
var backoff = [...]time.Duration{3 * time.Second, 6 * time.Second, 15 * time.Second, time.Minute}

// share returns how much of a bound is open. Half is kept from what other hosts
// can bring about, so that they cannot keep this one's writers from being named.
func share(bound int, foreign bool) int {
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
	lead
	attempts attempts
}

// A lead is a reason to ask, and a datagram that shows where.
type lead struct {
	sighting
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
	l := lead{sighting{now, src, dst, inbound}, guid}
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.participants[guid.Prefix]; p != nil {
		t.renew(now, p)
	}
	// A reader that answers this host's writers is as good as written to.
	t.host(now, src.Addr(), len(t.hosts) < share(maxHosts, inbound))
	t.notePorts(l.sighting, guid.Prefix)
	if t.settled(l) {
		return
	}
	key := wantKey{guid.Prefix, dst}
	if w := t.wants[key]; w != nil && !t.settled(w.lead) {
		w.now = now
	} else if w != nil || len(t.wants) < share(maxWants, inbound) {
		t.wants[key] = &want{lead: l}
		select {
		case t.wake <- struct{}{}:
		default:
		}
	}
}

// settled reports whether there is nothing more to learn about a lead.
func (t *Table) settled(l lead) bool {
	_, itself := t.graves.find(l.guid)
	_, owner := t.graves.find(participantGUID(l.guid.Prefix))
	p := t.participants[l.guid.Prefix]
	switch {
	case itself || p != nil && p.lapsed:
		return true
	case l.guid.Entity == rtps.EntityParticipant:
		return p == nil || p.complete()
	case owner:
		// One that was only silent for very long may be back.
		grave, _ := t.graves.find(participantGUID(l.guid.Prefix))
		return l.now-grave.at < farewell
	}
	e := t.find(l.guid)
	if e == nil || l.inbound || !e.writer {
		return e != nil
	}
	for r := range t.topics[topicKey{e.Topic, false}] {
		if r.owner.remote() && sameDomain(p, r.owner) && r.receives(l.dst) {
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
		if now-w.now > wantLife || t.settled(w.lead) {
			delete(t.wants, key)
		}
	}
}

// dueLeads returns what should be asked about now, and counts the attempts.
func (t *Table) dueLeads(now time.Duration) []lead {
	t.mu.Lock()
	defer t.mu.Unlock()
	var leads []lead
	for _, w := range t.wants {
		if trial := w.attempts; trial.take(now) && !t.settled(w.lead) {
			w.attempts = trial
			t.doubt(w)
			leads = append(leads, w.lead)
		}
	}
	for _, p := range t.participants {
		switch {
		case p.complete():
			p.attempts = attempts{}
		case p.lapsed || !p.last.src.IsValid() || t.hosts[p.last.src.Addr()] == nil:
		case !p.attempts.pending:
			p.attempts = attempts{due: now + grace, pending: true}
		case p.attempts.take(now):
			leads = append(leads, lead{p.last, participantGUID(p.prefix)})
		}
	}
	return leads
}

// doubt forgets how much was seen of the histories that should have settled a
// want, so that they are fetched again.
func (t *Table) doubt(w *want) {
	for _, p := range t.suspects(w) {
		if p.complete() {
			p.publications, p.subscriptions = history{}, history{}
			p.attempts = attempts{made: len(backoff) + 1, pending: true} // the want's count rules
		}
	}
}

func (t *Table) suspects(w *want) (list []*participant) {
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
