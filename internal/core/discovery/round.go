package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	maxPeers   = 256 // hosts in one round
	maxQueries = maxWants

	// A round lasts until its questions are answered, but within these bounds
	// from the last sign of progress, and from its start.
	minQuiet = 300 * time.Millisecond
	maxQuiet = 2500 * time.Millisecond
	maxRound = 30 * time.Second

	planEvery = 50 * time.Millisecond
)

// A round is the life of one participant of our own: it says hello to the
// hosts that its queries point to, fetches the histories that the table lacks
// there, and says goodbye.
type round struct {
	*asker
	net  network
	self ownParticipant
	role rtps.Role // in which it joins discovery servers

	queries []query // not yet settled
	peers   map[netip.Addr]*peer
	targets map[netip.AddrPort]*target
	asked   map[rtps.Prefix]netip.AddrPort // where each participant that has something to tell takes discovery
	readers map[rtps.GUID]*reader          // by writer

	requests      []request // to be sent once the table is unlocked
	subscriptions int32     // how often our reader has been announced

	began, progressed, planned time.Duration
	overhearing                time.Duration // until when it looks for servers in all that this host sends
	own                        netip.Addr    // the first peer that is this host
	multicast                  bool          // one of the peers is a group
}

// A peer is a host or a multicast group that the round may send to.
type peer struct {
	route
	local  bool     // this host, or one whose traffic it forwards
	ports  []uint16 // from queries, in addition to the table's
	search bool     // it may have participants that are wanted, and not yet known
}

func newRound(now time.Duration, a *asker, net network) *round {
	self := newSelf()
	a.table.mu.Lock()
	defer a.table.mu.Unlock()
	a.table.asker = self.Prefix
	return &round{
		asker: a, net: net, self: self, role: rtps.RoleSuperClient, began: now, progressed: now,
		peers: map[netip.Addr]*peer{}, targets: map[netip.AddrPort]*target{},
		asked: map[rtps.Prefix]netip.AddrPort{}, readers: map[rtps.GUID]*reader{},
	}
}

// addQuery adds as peers the hosts that can settle a query: the sender and, for
// a local writer, the destination too.
func (r *round) addQuery(now time.Duration, q query) {
	if len(r.queries) >= boundFor(maxQueries, q.inbound) {
		return
	}
	src := q.src
	if !q.inbound {
		src = r.net.origin(q.src, q.dst)
	}
	from := r.peer(now, src.Addr(), !q.inbound)
	if from != nil && !q.nodes {
		if from.search = true; readsSourcePort(q.guid.Prefix) {
			from.add(src.Port())
		}
	}
	var to *peer
	if !q.inbound && q.guid.Entity != rtps.EntityParticipant {
		if to = r.peer(now, q.dst.Addr(), false); to != nil {
			to.search = true
			to.add(q.dst.Port())
		}
	}
	if from != nil || to != nil {
		r.queries, r.progressed, r.planned = append(r.queries, q), now, 0
	}
}

// peer returns the record of a host, or nil if it may not be asked.
func (r *round) peer(now time.Duration, addr netip.Addr, local bool) *peer {
	if via, _ := r.net.route(addr); !via.shaped && !via.own && !local {
		return r.peers[addr]
	}
	return r.anyPeer(now, addr, local)
}

// anyPeer is peer, by whichever interface the host is reached.
func (r *round) anyPeer(now time.Duration, addr netip.Addr, local bool) *peer {
	if dest := r.peers[addr]; dest != nil || len(r.peers) >= boundFor(maxPeers, !local) {
		return dest
	}
	via, ok := r.net.route(addr)
	if !ok {
		return nil
	}
	dest := &peer{route: via, local: local || via.own}
	r.peers[addr], r.progressed = dest, now
	r.multicast = r.multicast || addr.IsMulticast()
	if via.own && !r.own.IsValid() {
		r.own = addr
	}
	return dest
}

func (dest *peer) add(port uint16) {
	if len(dest.ports) < maxHostPorts && !slices.Contains(dest.ports, port) {
		dest.ports = append(dest.ports, port)
	}
}

// step does what is due, and reports whether the round goes on.
func (r *round) step(now time.Duration) bool {
	r.net.receive(func(src netip.AddrPort, payload []byte) { r.receive(now, src, payload) })
	if now < r.overhearing {
		r.net.overhear(func(dst netip.AddrPort, payload []byte) { r.table.overheard(now, dst, payload) })
	}
	if now >= r.planned {
		r.plan(now)
		r.planned = now + planEvery
	}
	busy := r.fetch(now)
	r.sendHellos(now)
	quiet := now - r.progressed
	return now-r.began < maxRound && quiet < maxQuiet && (quiet < minQuiet || busy || len(r.queries) > 0)
}

// receive takes an answer, if it comes from where the round has asked.
func (r *round) receive(now time.Duration, src netip.AddrPort, payload []byte) {
	dest := r.peers[src.Addr()]
	switch {
	case src.Addr().IsLoopback() && r.own.IsValid():
		// Fast DDS answers its own host through the loopback interface.
		src, dest = netip.AddrPortFrom(r.own, src.Port()), r.peers[r.own]
	case dest == nil && r.multicast:
		dest = r.peer(now, src.Addr(), false)
	}
	if dest != nil {
		if r.table.answered(now, src, payload, dest.local) {
			r.planned = 0
		}
	}
}

// withinBudget reports whether one more datagram may go to a port. Those that
// stay on this host cost the link nothing.
func (r *round) withinBudget(now time.Duration, to netip.AddrPort) bool {
	return r.peers[to.Addr()].own || r.budget.AllowN(instant(now), 1)
}

// close disposes the participant wherever it may be known.
func (r *round) close() {
	for to, p := range r.targets {
		if to.Addr().IsMulticast() && p.sent >= firstHellos {
			r.table.calledRoll(r.began, to)
		}
		for range min(p.sent, goodbyes) {
			r.net.send(r.self.goodbye(p.server), to, r.peers[to.Addr()].route)
		}
	}
	r.net.close()
	r.table.mu.Lock()
	defer r.table.mu.Unlock()
	for prefix := range r.asked {
		if p := r.table.participants[prefix]; p != nil && p.info.Secured && !p.responsive && !p.complete() {
			p.aloof = true
		}
	}
}
