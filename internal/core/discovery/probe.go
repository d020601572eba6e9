package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	// A port is greeted a few times in quick succession. After that only those
	// known to read RTPS are, more slowly, which also renews our lease.
	helloEvery   = 100 * time.Millisecond
	firstHellos  = 3
	laterHellos  = 250 * time.Millisecond
	hellosInTick = 64
	goodbyes     = 2

	maxProbes  = 4096
	maxAsked   = 1024
	maxDomains = 16
	// guessedIndices is how many well-known ports are tried in a domain, as
	// Cyclone DDS does with a unicast peer.
	guessedIndices = 10
)

// A probe is a port that the round says hello to.
type probe struct {
	sure      bool // RTPS is known to be read there
	domainTag string
	sent      int
	due       time.Duration
}

// plan drops the settled leads, and finds the ports to greet by what is now known.
func (r *round) plan(now time.Duration) {
	t := r.table
	sockets := r.net.sockets()
	t.mu.RLock()
	defer t.mu.RUnlock()
	r.leads = slices.DeleteFunc(r.leads, t.settled)
	done, domains := r.survey(now)
	for addr, v := range r.visits {
		ports := v.ports
		if h := t.hosts[addr]; h != nil {
			ports = slices.Concat(ports, h.ports)
		}
		add := func(port uint16, sure bool) {
			to := netip.AddrPortFrom(addr, port)
			if port != 0 && !done[to] && (!v.own || sockets.reads(to)) {
				r.probe(now, to, sure)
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
			add(port, slices.Contains(v.ports, port))
			if mapped && offset >= unicastOffset && port < ephemeralPorts {
				add(port-uint16(offset%2), false)
				here = addDomain(here, domain)
			}
		}
		for _, port := range guesses(addr, v.own, here, sockets) {
			add(port, false)
		}
	}
}

// survey probes the participants that have something to tell. It returns the
// ports of those that have not, and the domains in use.
func (r *round) survey(now time.Duration) (done map[netip.AddrPort]bool, domains []int) {
	done = map[netip.AddrPort]bool{}
	for _, p := range r.table.participants {
		to, ok := r.reach(p)
		switch {
		case !ok:
			continue
		case p.complete():
			done[p.last.src] = true
			for _, locator := range slices.Concat(p.info.MetaUnicast, p.info.Unicast) {
				done[netip.AddrPortFrom(to.Addr(), locator.Port())] = true
			}
		default:
			if _, ok := r.asked[p.prefix]; !ok && len(r.asked) >= share(maxAsked, !p.local) {
				break
			}
			if probe := r.probe(now, to, true); probe != nil {
				probe.domainTag, r.asked[p.prefix] = p.info.DomainTag, to
			}
		}
		domains = addDomain(domains, p.info.Domain)
	}
	return done, domains
}

// reach returns where a participant takes discovery, if that is on a visited
// host. An address that it merely states is never a reason to send there.
func (r *round) reach(p *participant) (netip.AddrPort, bool) {
	if p.lapsed || len(p.info.MetaUnicast) == 0 {
		return netip.AddrPort{}, false
	}
	for _, locator := range p.info.MetaUnicast {
		if v := r.visits[locator.Addr()]; v != nil && (p.local || !v.local) && !locator.Addr().IsMulticast() {
			return locator, true
		}
	}
	for _, s := range p.sources {
		// This host's address stands for a container's, which a lead finds.
		if v := r.visits[s.addr]; v != nil && !v.own {
			if readsSourcePort(p.prefix) && p.last.src.Addr() == s.addr {
				return p.last.src, true
			}
			return netip.AddrPortFrom(s.addr, p.info.MetaUnicast[0].Port()), true
		} else if v != nil && p.local {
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

// guesses returns the well-known ports at which a host may have participants.
func guesses(addr netip.Addr, own bool, domains []int, sockets socketList) (ports []uint16) {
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

// probe returns the record of a port, or nil if there are too many.
func (r *round) probe(now time.Duration, to netip.AddrPort, sure bool) *probe {
	p := r.probes[to]
	if p == nil {
		if len(r.probes) >= share(maxProbes, !r.visits[to.Addr()].local) {
			return nil
		}
		p = &probe{due: now}
		r.probes[to], r.progressed = p, now
	}
	p.sure = p.sure || sure
	return p
}

// greet sends the hellos that are due, to the surest ports first.
func (r *round) greet(now time.Duration) {
	room := hellosInTick
	for _, sure := range [...]bool{true, false} {
		for to, p := range r.probes {
			if p.sure != sure || now < p.due || !sure && p.sent >= firstHellos {
				continue
			}
			if room == 0 || !r.afford(now, to) {
				continue
			}
			room--
			way := r.visits[to.Addr()].route
			r.net.send(r.self.hello(way.reply, p.domainTag), to, way)
			if p.sent++; p.sent < firstHellos {
				p.due = now + helloEvery
			} else {
				p.due = now + laterHellos
			}
		}
	}
}
