package discovery

// Fast DDS's Discovery Server. Its clients tell nobody else of their endpoints,
// so a round joins the server as a client that is told everything. The server
// tells the others of such a client only if it has an endpoint that they match.

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/rtps"
)

const (
	defaultServerPort = 11811
	maxServers        = 32
	maxRelayers       = 4 // servers remembered of one client
	// overhearFor is a little over the time between a client's announcements.
	overhearFor = 3500 * time.Millisecond
)

// A serverPort is where a client has been seen to send its announcement.
type serverPort struct {
	heard time.Duration
	ours  bool // the client is on this host
}

// served is what a server has sent to one participant of ours. It has a
// different history for each client.
type served struct {
	to        rtps.Prefix
	histories map[rtps.EntityID]*history
}

// noteServer takes the circumstances of a client's own announcement.
func (t *Table) noteServer(at datagramInfo) {
	old, known := t.servers[at.dst]
	if at.dst.IsValid() && !at.dst.Addr().IsMulticast() && (known || len(t.servers) < boundFor(maxServers, at.inbound)) {
		t.servers[at.dst] = serverPort{heard: at.now, ours: old.ours || !at.inbound}
	}
}

// overheard takes a datagram that this host sent, by any interface, for what it
// shows of a server. Nothing else is learnt, since the rest of that conversation
// will not be seen.
func (t *Table) overheard(now time.Duration, dst netip.AddrPort, payload []byte) {
	m, err := rtps.Parse(payload)
	if err != nil || isAsker(m.Prefix) {
		return
	}
	for s, ok := m.Next(); ok; s, ok = m.Next() {
		if w, _ := s.Writer(); s.Kind != rtps.KindData || w.Entity != rtps.ParticipantsWriter {
			continue
		}
		d, _ := rtps.ParseData(s)
		if info, err := rtps.ParseParticipant(d.Payload); err == nil && info.Role.Client() && info.Prefix == m.Prefix {
			t.mu.Lock()
			t.noteServer(datagramInfo{now: now, dst: dst})
			t.mu.Unlock()
		}
	}
}

// trusted reports whether a participant may speak for this host's.
func (t *Table) trusted(sender *participant) bool {
	for to, s := range t.servers {
		if s.ours && sender.info.Role == rtps.RoleServer && sender.sendsFrom(to.Addr()) {
			return true
		}
	}
	return sender.local
}

// place finds out whether a client that only its server has spoken of is on this host.
func (t *Table) place(p *participant, own func(locators []netip.AddrPort) bool) {
	if p.vouched && !p.local && len(p.sources) == 0 && len(p.info.Unicast) > 0 && own(p.info.Unicast) {
		p.local = true
		t.changed(p)
	}
}

// seenOwn reports whether datagrams leave from one of the locators, or none of them
// leads off a host.
func (t *Table) seenOwn(locators []netip.AddrPort) bool {
	return slices.ContainsFunc(locators, func(l netip.AddrPort) bool { return t.hosts[l.Addr()] != nil && t.hosts[l.Addr()].own }) ||
		!slices.ContainsFunc(locators, func(l netip.AddrPort) bool { return !l.Addr().IsLoopback() })
}

// allOwn reports whether the kernel has all the locators for this host's. One is not
// enough: any two hosts with Docker have an address in common.
func (r *round) allOwn(locators []netip.AddrPort) bool {
	return !slices.ContainsFunc(locators, func(l netip.AddrPort) bool { return !r.isOwn(l.Addr()) })
}

// servedHistory returns the history of one of a server's discovery writers, as
// the round's participant sees it.
func (t *Table) servedHistory(server *participant, writer rtps.EntityID) *history {
	if server.served.to != t.asker || server.served.histories == nil {
		server.served = served{t.asker, map[rtps.EntityID]*history{}}
		for id := range discoveryReaders {
			server.served.histories[id] = &history{}
		}
	}
	return server.served.histories[writer]
}

// roleOf returns the role of the participant that a query is about, and whether
// that is certain.
func (t *Table) roleOf(q query) (role rtps.Role, certain bool) {
	vendor := q.guid.Prefix.Vendor()
	if p := t.participants[q.guid.Prefix]; p != nil && p.announced {
		return p.info.Role, true
	} else if p != nil && p.info.Vendor != 0 {
		vendor = p.info.Vendor
	}
	return rtps.RoleSimple, !dialect.Of(vendor).Participant.MayUseServer
}

// planServers targets the servers if a query may be about one of their clients,
// and reports whether hellos may go to ports whose owners are not known. A client
// must get none: from Fast DDS 3.0 on it would keep our participant for good, as
// it heeds neither the goodbye nor the lease of one that is no server.
func (r *round) planServers(now time.Duration, sockets socketList) (guess bool) {
	var clients, unsure bool
	for _, q := range r.queries {
		role, certain := r.table.roleOf(q)
		clients, unsure, guess = clients || role != rtps.RoleSimple, unsure || !certain, guess || certain && role == rtps.RoleSimple
	}
	if !clients && !unsure {
		return guess
	}
	known := r.targetServers(now, sockets)
	// A server on this host, or beyond another interface, shows only in traffic
	// that is not shaped. An ordinary node has answered before that is looked at.
	if now-r.began >= helloEvery && r.overhearing == 0 {
		r.overhearing = now + overhearFor
	}
	if now < r.overhearing {
		r.progressed = max(r.progressed, now-maxQuiet+minQuiet)
	}
	waited := r.overhearing != 0 && now >= r.overhearing
	return guess || unsure && !known && (waited || len(sockets.domains()) > 0)
}

// targetServers targets the servers that this host's traffic or sockets show,
// and reports whether there is any.
func (r *round) targetServers(now time.Duration, sockets socketList) (found bool) {
	var ports []netip.AddrPort
	for to, s := range r.table.servers {
		if s.ours || r.isOwn(to.Addr()) {
			ports = append(ports, to)
		}
	}
	if !slices.ContainsFunc(ports, func(to netip.AddrPort) bool {
		return to.Port() == defaultServerPort && sockets.reads(to) && r.isOwn(to.Addr())
	}) {
		for socket := range sockets {
			if socket.Port() == defaultServerPort {
				ports = append(ports, concrete(socket))
			}
		}
	}
	for _, to := range ports {
		dest := r.anyPeer(now, to.Addr(), false)
		if dest == nil || dest.own && !sockets.reads(to) {
			continue
		}
		if target := r.target(now, to, true); target != nil {
			target.server, found = true, true
		}
	}
	return found
}

func (r *round) isOwn(addr netip.Addr) bool {
	via, _ := r.net.route(addr)
	return via.own
}

// concrete returns an address at which a socket of this host receives.
func concrete(socket netip.AddrPort) netip.AddrPort {
	switch socket.Addr() {
	case netip.IPv4Unspecified():
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), socket.Port())
	case netip.IPv6Unspecified():
		return netip.AddrPortFrom(netip.IPv6Loopback(), socket.Port())
	}
	return socket
}

// serverLocator returns the target at which a server has been said hello to.
// Behind address translation its port is not the one that it states.
func (r *round) serverLocator(p *participant) (best netip.AddrPort, ok bool) {
	for to, target := range r.targets {
		stated := slices.ContainsFunc(p.info.MetaUnicast, func(l netip.AddrPort) bool { return l.Port() == to.Port() })
		there := p.sendsFrom(to.Addr()) || p.local && r.peers[to.Addr()].own || slices.Contains(p.info.MetaUnicast, to)
		if target.server && there && (stated || !ok) {
			best, ok = to, true
		}
	}
	return best, ok
}
