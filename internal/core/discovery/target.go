package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	// A hello is our SPDP announcement. A port gets a few in quick succession.
	// After that only those known to read RTPS do, more slowly, which also renews
	// our lease.
	helloEvery   = 100 * time.Millisecond
	firstHellos  = 3
	laterHellos  = 250 * time.Millisecond
	hellosInTick = 64
	goodbyes     = 2 // a goodbye disposes our participant, and nothing acknowledges it

	maxTargets = 4096
	maxAsked   = 1024
	maxDomains = 16
	// guessedIndices is how many well-known ports are tried in a domain, as
	// Cyclone DDS does with a unicast peer.
	guessedIndices = 10
)

// A target is a port that the round says hello to.
type target struct {
	confirmed    bool // RTPS is known to be read there
	server       bool // a discovery server's
	domainTag    string
	sent         int
	due          time.Duration
	subscribeDue time.Duration
}

// plan drops the settled queries, and finds the ports to say hello to by what
// is now known.
func (r *round) plan(now time.Duration) {
	t := r.table
	sockets := r.net.sockets()
	t.mu.Lock()
	defer t.mu.Unlock()
	r.queries = slices.DeleteFunc(r.queries, t.settled)
	guess := r.planServers(now, sockets)
	done, domains := r.targetParticipants(now)
	for addr, dest := range r.peers {
		if !dest.search || !guess && !addr.IsMulticast() {
			continue
		}
		ports := dest.ports
		if h := t.hosts[addr]; h != nil {
			ports = slices.Concat(ports, h.ports)
		}
		add := func(port uint16, confirmed bool) {
			to := netip.AddrPortFrom(addr, port)
			if port != 0 && !done[to] && (!dest.own || sockets.reads(to)) {
				r.target(now, to, confirmed)
			}
		}
		here := slices.Clone(domains)
		for _, port := range ports {
			domain, offset, mapped := splitPort(port)
			if addr.IsMulticast() {
				if mapped && offset == 1 {
					port-- // from that for data to that for discovery
				}
				add(port, true)
				continue
			}
			add(port, slices.Contains(dest.ports, port))
			if mapped && offset >= unicastOffset && port < ephemeralPorts {
				add(port-uint16(offset%2), false)
				here = addDomain(here, domain)
			}
		}
		for _, port := range wellKnownPorts(addr, dest.own, here, sockets) {
			add(port, false)
		}
	}
}

// targetParticipants targets the participants that have something to tell. It
// returns the ports of those that have not, and the domains in use.
func (r *round) targetParticipants(now time.Duration) (done map[netip.AddrPort]bool, domains []int) {
	done = map[netip.AddrPort]bool{}
	for _, p := range r.table.participants {
		r.table.place(p, r.allOwn)
		if p.info.Role == rtps.RoleServer && !p.lapsed {
			if to, ok := r.serverLocator(p); ok {
				r.ask(now, p, to)
				continue
			}
		}
		to, ok := r.metatrafficLocator(p)
		if !ok {
			continue
		}
		if p.complete() {
			done[p.last.src] = true
			for _, locator := range slices.Concat(p.info.MetaUnicast, p.info.Unicast) {
				done[netip.AddrPortFrom(to.Addr(), locator.Port())] = true
			}
		}
		if p.info.Role != rtps.RoleServer && (!p.complete() || r.table.wantsNodes(p)) {
			r.ask(now, p, to)
		}
		domains = addDomain(domains, p.info.Domain)
	}
	return done, domains
}

// ask adds a participant to those that are fetched from. A server's client gets
// no hello: it hears of ours from the server.
func (r *round) ask(now time.Duration, p *participant, to netip.AddrPort) {
	if _, ok := r.asked[p.prefix]; !ok && len(r.asked) >= boundFor(maxAsked, !p.local) {
		return
	}
	if p.info.Role != rtps.RoleSimple {
		r.asked[p.prefix] = to
	} else if target := r.target(now, to, true); target != nil {
		target.domainTag, r.asked[p.prefix] = p.info.DomainTag, to
	}
}

// metatrafficLocator returns where a participant takes discovery, if that is on
// one of the round's peers. An address that it merely states is never a reason
// to send there.
func (r *round) metatrafficLocator(p *participant) (netip.AddrPort, bool) {
	if p.lapsed || len(p.info.MetaUnicast) == 0 {
		return netip.AddrPort{}, false
	}
	for _, locator := range p.info.MetaUnicast {
		if dest := r.peers[locator.Addr()]; dest != nil && (p.local || !dest.local) && !locator.Addr().IsMulticast() {
			return locator, true
		}
	}
	for _, s := range p.sources {
		// This host's address stands for a container's, which a query finds.
		if dest := r.peers[s.addr]; dest != nil && !dest.own {
			if readsSourcePort(p.prefix) && p.last.src.Addr() == s.addr {
				return p.last.src, true
			}
			return netip.AddrPortFrom(s.addr, p.info.MetaUnicast[0].Port()), true
		} else if dest != nil && p.local {
			to := netip.AddrPortFrom(s.addr, p.info.MetaUnicast[0].Port())
			return to, r.net.sockets().reads(to)
		}
	}
	return netip.AddrPort{}, false
}

func addDomain(list []int, domain int) []int {
	if domain == rtps.UnknownDomain || len(list) >= maxDomains || slices.Contains(list, domain) {
		return list
	}
	return append(list, domain)
}

// wellKnownPorts returns the well-known ports at which a host may have
// participants.
func wellKnownPorts(addr netip.Addr, own bool, domains []int, sockets socketList) (ports []uint16) {
	if addr.IsMulticast() {
		return nil
	}
	if own {
		return sockets.participants(addr, domains)
	}
	for _, domain := range domains {
		for index := range guessedIndices {
			ports = append(ports, mappedPort(domain, unicastOffset+2*index))
		}
	}
	return ports
}

// target returns the record of a port, or nil if there are too many.
func (r *round) target(now time.Duration, to netip.AddrPort, confirmed bool) *target {
	p := r.targets[to]
	if p == nil {
		if len(r.targets) >= boundFor(maxTargets, !r.peers[to.Addr()].local) {
			return nil
		}
		p = &target{due: now}
		r.targets[to], r.progressed = p, now
	}
	p.confirmed = p.confirmed || confirmed
	return p
}

// sendHellos sends the hellos that are due, to the confirmed ports first.
func (r *round) sendHellos(now time.Duration) {
	room := hellosInTick
	for _, confirmed := range [...]bool{true, false} {
		for to, p := range r.targets {
			if p.confirmed != confirmed || now < p.due || !confirmed && p.sent >= firstHellos {
				continue
			}
			if room == 0 || !r.withinBudget(now, to) {
				continue
			}
			room--
			via := r.peers[to.Addr()].route
			if p.server {
				r.net.send(r.self.join(r.role, via.reply, r.replyAddresses(via.reply)), to, via)
			} else {
				r.net.send(r.self.hello(via.reply, p.domainTag), to, via)
			}
			if p.sent++; p.sent < firstHellos {
				p.due = now + helloEvery
			} else {
				p.due = now + laterHellos
			}
		}
	}
}

// replyAddresses returns where the round's peers can reach it, for one that is
// told of that by a server. Loopback is the last resort.
func (r *round) replyAddresses(fallback netip.AddrPort) (list []netip.AddrPort) {
	const most = 4 // Fast DDS keeps no more
	for _, dest := range r.peers {
		if !dest.reply.Addr().IsLoopback() && len(list) < most && !slices.Contains(list, dest.reply) {
			list = append(list, dest.reply)
		}
	}
	if len(list) == 0 {
		return []netip.AddrPort{fallback}
	}
	return list
}
