package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	maxSources  = 4 // addresses remembered of one participant
	maxTagBytes = 256
)

// A participant exists from its first datagram, which need not be SPDP.
type participant struct {
	prefix    rtps.Prefix
	info      rtps.Participant
	announced bool // info came from SPDP
	quota     *quota
	endpoints map[rtps.EntityID]*entry

	local bool
	// forwarded marks one that sends to this host from outside, so that it is
	// remote even if its packets leave through another interface.
	forwarded bool
	sources   []source     // the first is its Addr
	last      datagramInfo // on an interface

	servers []rtps.Prefix // the discovery servers that speak for it
	vouched bool          // one of them may speak for this host's participants
	served  served        // if it is a server

	responsive bool // its SEDP has addressed a participant of ours
	aloof      bool // it is secured, and has let a round go by without that

	born      time.Duration
	bornKnown bool
	doubted   bool // some of its discovery may have been missed, with no hole to show for it
	obscure   bool // it has announced a reader that is not in the table

	heard  time.Duration
	lapsed bool // its lease ran out, and it is kept in case it returns

	publications, subscriptions history
	unconfirmed                 int // endpoints not announced again since it returned
	attempts                    attempts
	nodes                       nodes
}

type source struct {
	addr  netip.Addr
	heard time.Duration
}

// admit returns the participant, making it if need be, or nil.
func (t *Table) admit(at datagramInfo, prefix rtps.Prefix) *participant {
	if p := t.participants[prefix]; p != nil {
		return p
	}
	// A configured prefix comes back after a restart, but what closely follows
	// a goodbye was only delayed.
	if g, ok := t.disposed.find(participantGUID(prefix)); ok && at.now-g.at < ignoreAfterGoodbye {
		return nil
	}
	q := &t.local
	if at.inbound {
		q = &t.other
	}
	if !t.makeRoom(q, quota{participants: 1}) {
		t.vigil = vigil{begun: t.vigil.begun, since: at.now}
		return nil
	}
	t.disposed.remove(participantGUID(prefix))
	p := &participant{
		prefix: prefix, quota: q, heard: at.now, endpoints: map[rtps.EntityID]*entry{},
		info: rtps.Participant{Domain: rtps.UnknownDomain, Lease: unannouncedLease},
	}
	q.participants++
	t.participants[prefix] = p
	return p
}

// describe applies a sample of SPDP that was sent to dst.
func (t *Table) describe(p *participant, info rtps.Participant, dst netip.AddrPort) {
	if len(info.DomainTag) > maxTagBytes {
		t.refused.Add(1)
		return
	}
	info.Name = "" // of no use, and of any length
	if info.Domain == rtps.UnknownDomain {
		info.Domain = guessDomain(&info, dst, p.info.Domain)
	}
	if info.Domain != p.info.Domain || info.DomainTag != p.info.DomainTag ||
		!slices.Equal(info.Unicast, p.info.Unicast) || !slices.Equal(info.Multicast, p.info.Multicast) {
		t.changed(p)
	}
	p.info, p.announced = info, true
	t.place(p, t.seenOwn)
}

// changed moves the version if a change to p shows in any endpoint.
func (t *Table) changed(p *participant) {
	if len(p.endpoints) > 0 {
		t.version.Add(1)
	}
}

// locate notes where a datagram came from, and reports whether that changes
// the participant's endpoints.
func (p *participant) locate(at datagramInfo) (changed bool) {
	addr, local, forwarded := p.addr(), p.local, p.forwarded
	p.local = p.local || !at.inbound
	if at.dst.IsValid() {
		p.last = at
		p.forwarded = p.forwarded || at.inbound && !at.dst.Addr().IsMulticast()
	}
	// A host with several addresses uses them in turn: one gives way only
	// after a whole lease of silence.
	from := at.src.Addr()
	p.sources = slices.DeleteFunc(p.sources, func(s source) bool { return s.addr != from && at.now-s.heard > p.lease() })
	if i := slices.IndexFunc(p.sources, func(s source) bool { return s.addr == from }); i >= 0 {
		p.sources[i].heard = at.now
	} else if len(p.sources) < maxSources {
		p.sources = append(p.sources, source{from, at.now})
	}
	return addr != p.addr() || local != p.local || p.local && forwarded != p.forwarded
}

func (p *participant) addr() netip.Addr {
	switch {
	case len(p.sources) > 0:
		return p.sources[0].addr
	case len(p.info.Unicast) > 0:
		return p.info.Unicast[0].Addr()
	}
	return netip.Addr{}
}

func (p *participant) sendsFrom(addr netip.Addr) bool {
	return slices.ContainsFunc(p.sources, func(s source) bool { return s.addr == addr })
}

// remote reports whether it is alive and on another host.
func (p *participant) remote() bool { return !p.lapsed && (!p.local || p.forwarded) }

// speaksThrough reports whether sender may withdraw p or its endpoints.
func (p *participant) speaksThrough(sender *participant) bool {
	return p == sender || slices.Contains(p.servers, sender.prefix)
}

// history returns that of one of its SEDP writers, else nil. p may be nil.
func (p *participant) history(writer rtps.EntityID) *history {
	switch {
	case p != nil && writer == rtps.PublicationsWriter:
		return &p.publications
	case p != nil && writer == rtps.SubscriptionsWriter:
		return &p.subscriptions
	}
	return nil
}

// lacks reports whether part of the history of an SEDP writer has not been seen.
func (p *participant) lacks(writer rtps.EntityID) bool {
	has := rtps.HasPublicationsWriter
	if writer == rtps.SubscriptionsWriter {
		has = rtps.HasSubscriptionsWriter
	}
	return p.askable() && (!p.announced || p.info.Builtin&has != 0) && !p.history(writer).complete()
}

// askable reports whether it may show its SEDP history to a stranger. A discovery
// server and its clients have none to show, and few secured participants will.
func (p *participant) askable() bool { return p.info.Role == rtps.RoleSimple && !p.aloof }

// complete reports whether there is nothing left to ask it.
func (p *participant) complete() bool {
	return p.announced && !p.lacks(rtps.PublicationsWriter) && !p.lacks(rtps.SubscriptionsWriter)
}
