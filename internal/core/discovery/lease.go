package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	// unannouncedLease holds until a participant's SPDP is seen.
	unannouncedLease = 100 * time.Second
	// maxLease stands for longer ones, or a crash would never be noticed.
	maxLease = 10 * time.Minute
	// leaseSlack allows for Alive being called only about once a second.
	leaseSlack = 1500 * time.Millisecond
	// keepLapsed is how long a participant is kept after its lease. Its peers
	// may have outlasted the outage, and then it repeats nothing on its return.
	keepLapsed = 10 * time.Minute
	// ignoreAfterGoodbye is how long after its goodbye a participant's datagrams
	// are ignored.
	ignoreAfterGoodbye = 2 * time.Second
)

// Alive notes that a participant sent something other than discovery.
func (t *Table) Alive(now time.Duration, prefix rtps.Prefix) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.participants[prefix]; p != nil {
		t.renew(now, p)
	}
}

// Expire ends the leases that have run out. Call it about once a second.
func (t *Table) Expire(now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.participants {
		if t.renewClient(now, p) {
			continue
		}
		switch silent := now - p.heard; {
		case silent > p.lease()+keepLapsed:
			t.removeParticipant(p.heard, p)
		case silent > p.lease() && !p.lapsed:
			p.lapsed, p.quota.lapsed = true, true
			t.changed(p)
		}
	}
	clear(t.written)
	t.partials.expire(now)
	t.expireWants(now)
	t.expireHosts(now)
}

// renewClient renews a discovery server's client, which is heard of only once, and
// reports whether it did. The server reports its end. If that one's traffic does
// not cross an interface, the client lives while a local writer sends to it.
func (t *Table) renewClient(now time.Duration, p *participant) bool {
	for _, prefix := range p.servers {
		if server := t.participants[prefix]; server != nil && !server.lapsed && now-server.heard <= server.lease() {
			t.renew(server.heard, p)
			return true
		}
	}
	if len(p.servers) == 0 || p.lapsed || !slices.ContainsFunc(p.info.Unicast, func(l netip.AddrPort) bool { return t.written[l] }) {
		return false
	}
	t.renew(now, p)
	return true
}

func (p *participant) lease() time.Duration { return min(p.info.Lease, maxLease) + leaseSlack }

// renew extends a lease. A participant that had lapsed gets its endpoints back
// at once, but they have to show in its history again: it may have withdrawn
// some while it was out of reach.
func (t *Table) renew(now time.Duration, p *participant) {
	p.heard = max(p.heard, now)
	if !p.lapsed {
		return
	}
	p.lapsed, p.attempts = false, attempts{}
	p.publications, p.subscriptions = history{}, history{}
	if t.changed(p); !p.askable() {
		return
	}
	for _, e := range p.endpoints {
		e.unconfirmed = true
	}
	p.unconfirmed = len(p.endpoints)
}

// dropUnconfirmed removes the endpoints that a whole history did not hold. p may be nil.
func (t *Table) dropUnconfirmed(p *participant) {
	if p == nil || p.unconfirmed == 0 || !p.complete() {
		return
	}
	for _, e := range p.endpoints {
		if e.unconfirmed {
			t.removeEndpoint(e)
			t.disposed.add(e.GUID, announcement{})
		}
	}
}

func (t *Table) removeParticipant(ended time.Duration, p *participant) {
	for _, e := range p.endpoints {
		t.removeEndpoint(e)
	}
	delete(t.participants, p.prefix)
	p.quota.participants--
	p.quota.nodeBytes -= p.nodes.size()
	t.disposed.add(participantGUID(p.prefix), announcement{at: ended})
}

// makeRoom reports whether q can take more, if need be without the lapsed
// participants, and counts a refusal if not.
func (t *Table) makeRoom(q *quota, more quota) bool {
	if !q.fits(more) && q.lapsed {
		q.lapsed = false
		for _, p := range t.participants {
			if p.lapsed && p.quota == q {
				t.removeParticipant(p.heard, p)
			}
		}
	}
	if !q.fits(more) {
		t.refused.Add(1)
		return false
	}
	return true
}

// A quota counts what one side holds against the limits.
type quota struct {
	participants, endpoints, nameBytes int
	nodeBytes                          int  // apart, so that nodes leave room for topics
	lapsed                             bool // some of them may have lapsed
}

func (q *quota) fits(more quota) bool {
	return q.participants+more.participants <= MaxParticipants &&
		q.endpoints+more.endpoints <= MaxEndpoints && q.nameBytes+more.nameBytes <= MaxNameBytes
}
