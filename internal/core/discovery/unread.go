package discovery

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/rtps"
)

const (
	// patientWait is twice the longest time that a stack leaves between its
	// announcements by default.
	patientWait = time.Minute
	// lapsedLeases is for how many leases a silent participant may still be
	// reading. Its user data, which is not seen, keeps it alive at our nodes.
	lapsedLeases = 3
	// rollCalls is how many rounds must have said hello to a domain's group.
	rollCalls = 2
)

// defaultGroup is where discovery is multicast unless a participant says otherwise.
var defaultGroup = netip.AddrFrom4([4]byte{239, 255, 0, 1})

// A vigil is a time in which no discovery that crossed an interface was missed.
// The zero value has not begun.
type vigil struct {
	begun bool
	since time.Duration
	calls map[netip.AddrPort]int // how many rounds have said hello to each group
}

// Listen notes that all discovery is observed from now on, and that some may have
// been missed before. Until the first call no writer is Unread.
func (t *Table) Listen(now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.vigil = vigil{begun: true, since: now}
	for _, p := range t.participants {
		p.doubted = true
	}
}

// Unread reports whether it is sure that no other host has a reader of a local
// writer's topic, whatever its type and QoS.
func (t *Table) Unread(now time.Duration, writer rtps.GUID) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.unread(now, t.find(writer))
}

func (t *Table) unread(now time.Duration, w *entry) bool {
	if w == nil || !w.writer || !w.owner.open() || !t.knowsPeersOf(now, w.owner) {
		return false
	}
	for r := range t.topics[topicKey{w.Topic, false}] {
		if r.owner.mayRead(now, w.owner) {
			return false
		}
	}
	for _, p := range t.participants {
		if p.mayRead(now, w.owner) && (!p.open() || p.doubted || p.obscure || !p.subscriptions.whole()) {
			return false
		}
	}
	return true
}

// open reports whether it announces all its endpoints, to anybody, in the clear.
func (p *participant) open() bool {
	return p.announced && !p.info.Secured && p.info.Role == rtps.RoleSimple && p.info.Builtin&rtps.HasSubscriptionsWriter != 0
}

// mayRead reports whether it is on another host, and could read a local participant.
func (p *participant) mayRead(now time.Duration, local *participant) bool {
	return (!p.local || p.forwarded) && sameDomain(p, local) && (!p.lapsed || now-p.heard < lapsedLeases*p.lease())
}

// knowsPeersOf reports whether the table holds every participant that a local one
// is in touch with. It does if it has listened since that was born. If not, the
// others have to show themselves. One that is out of reach for the whole of the
// local one's lease gives up its writers, and then starts discovery afresh.
func (t *Table) knowsPeersOf(now time.Duration, p *participant) bool {
	v, wait := &t.vigil, p.lease()
	switch {
	case !v.begun:
		return false
	case p.bornKnown && p.born >= v.since:
		return now-p.born >= discoveryGrace
	case !v.called(p):
		wait = max(wait, patientWait)
	}
	return now-v.since >= wait
}

// called reports whether the roll of a participant's domain has been called.
func (v *vigil) called(p *participant) bool {
	group := netip.AddrPortFrom(defaultGroup, mappedPort(p.info.Domain, 0))
	if len(p.info.MetaMulticast) > 0 {
		group = p.info.MetaMulticast[0]
	}
	return v.calls[group] >= rollCalls && p.info.DomainTag == "" // a hello to a group has no tag
}

// noteBirth takes the timestamp of a local participant's first sample of SPDP. Only
// a fresh one is believed, since a robot's clock may be set at any time.
func (t *Table) noteBirth(now time.Duration, p *participant, stamp rtps.Time) {
	if p.bornKnown || !stamp.Valid || !dialect.Of(p.info.Vendor).Participant.StampsBirth {
		return
	}
	age := t.wallClock().Sub(time.Unix(int64(stamp.Seconds), int64(stamp.Fraction)*int64(time.Second)>>32))
	p.born, p.bornKnown = now-age, age >= 0 && age < discoveryGrace
}

// calledRoll notes that a round, begun at the given time, said hello to a group.
func (t *Table) calledRoll(began time.Duration, group netip.AddrPort) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.vigil.calls == nil {
		t.vigil.calls = map[netip.AddrPort]int{}
	}
	if began >= t.vigil.since && (len(t.vigil.calls) < maxPeers || t.vigil.calls[group] > 0) {
		t.vigil.calls[group]++
	}
}
