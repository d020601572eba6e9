package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	maxVisits = 256 // hosts in one round
	maxLeads  = maxWants

	// A round lasts until its questions are answered, but within these bounds
	// from the last sign of progress, and from its start.
	linger   = 300 * time.Millisecond
	patience = 2500 * time.Millisecond
	maxRound = 30 * time.Second

	planEvery = 50 * time.Millisecond
)

// A round is the life of one participant of our own: it says hello to the
// hosts that its leads point to, fetches the histories that the table lacks
// there, and says goodbye.
type round struct {
	*asker
	net  network
	self self

	leads   []lead // not yet settled
	visits  map[netip.Addr]*visit
	probes  map[netip.AddrPort]*probe
	asked   map[rtps.Prefix]netip.AddrPort // the probe of each participant that has something to tell
	fetches map[rtps.GUID]*fetch           // by SEDP writer

	began, progressed, planned time.Duration
	own                        netip.Addr // the first visited address of this host
	multicast                  bool       // a group was visited
}

// A visit is a host or a multicast group that the round may send to.
type visit struct {
	route
	local bool     // this host, or one whose traffic it forwards
	ports []uint16 // from leads, in addition to the table's
}

func newRound(now time.Duration, a *asker, net network) *round {
	return &round{
		asker: a, net: net, self: newSelf(), began: now, progressed: now,
		visits: map[netip.Addr]*visit{}, probes: map[netip.AddrPort]*probe{},
		asked: map[rtps.Prefix]netip.AddrPort{}, fetches: map[rtps.GUID]*fetch{},
	}
}

// follow visits the hosts that can settle a lead: the sender and, for a local
// writer, the destination too.
func (r *round) follow(now time.Duration, l lead) {
	if len(r.leads) >= share(maxLeads, l.inbound) {
		return
	}
	src := l.src
	if !l.inbound {
		src = r.net.origin(l.src, l.dst)
	}
	from := r.visit(now, src.Addr(), !l.inbound)
	if from != nil && readsSourcePort(l.guid.Prefix) {
		from.add(src.Port())
	}
	var to *visit
	if !l.inbound && l.guid.Entity != rtps.EntityParticipant {
		if to = r.visit(now, l.dst.Addr(), false); to != nil {
			to.add(l.dst.Port())
		}
	}
	if from != nil || to != nil {
		r.leads, r.progressed, r.planned = append(r.leads, l), now, 0
	}
}

// visit returns the record of a host, or nil if it may not be asked.
func (r *round) visit(now time.Duration, addr netip.Addr, local bool) *visit {
	if v := r.visits[addr]; v != nil || len(r.visits) >= share(maxVisits, !local) {
		return v
	}
	way, ok := r.net.route(addr)
	if !ok || !way.shaped && !way.own && !local {
		return nil
	}
	v := &visit{route: way, local: local || way.own}
	r.visits[addr], r.progressed = v, now
	r.multicast = r.multicast || addr.IsMulticast()
	if way.own && !r.own.IsValid() {
		r.own = addr
	}
	return v
}

func (v *visit) add(port uint16) {
	if len(v.ports) < maxHostPorts && !slices.Contains(v.ports, port) {
		v.ports = append(v.ports, port)
	}
}

// step does what is due, and reports whether the round goes on.
func (r *round) step(now time.Duration) bool {
	r.net.receive(func(src netip.AddrPort, payload []byte) { r.hear(now, src, payload) })
	if now >= r.planned {
		r.plan(now)
		r.planned = now + planEvery
	}
	busy := r.fetch(now)
	r.greet(now)
	quiet := now - r.progressed
	return now-r.began < maxRound && quiet < patience && (quiet < linger || busy || len(r.leads) > 0)
}

// hear takes an answer, if it comes from where the round has asked.
func (r *round) hear(now time.Duration, src netip.AddrPort, payload []byte) {
	v := r.visits[src.Addr()]
	switch {
	case v != nil:
	case src.Addr().IsLoopback() && r.own.IsValid():
		// Fast DDS answers its own host through the loopback interface.
		src, v = netip.AddrPortFrom(r.own, src.Port()), r.visits[r.own]
	case r.multicast:
		v = r.visit(now, src.Addr(), false)
	}
	if v != nil {
		if r.table.answered(now, src, payload, v.local) {
			r.planned = 0
		}
	}
}

// afford reports whether one more datagram may go to a port. Those that stay on
// this host cost the link nothing.
func (r *round) afford(now time.Duration, to netip.AddrPort) bool {
	return r.visits[to.Addr()].own || r.budget.AllowN(time.Unix(0, int64(now)), 1)
}

// close disposes the participant wherever it may be known.
func (r *round) close() {
	goodbye := r.self.goodbye()
	for to, p := range r.probes {
		for range min(p.sent, goodbyes) {
			r.net.send(goodbye, to, r.visits[to.Addr()].route)
		}
	}
	r.net.close()
}
