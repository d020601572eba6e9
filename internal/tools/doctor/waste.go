package doctor

import (
	"net/netip"
	"slices"

	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
)

const (
	// leastWaste is the rate from which needless traffic is a finding on any link.
	leastWaste = 100e3
	leastPings = 3 // that must go unanswered before a host is taken to answer none
)

// advertiser returns the host of a node that asks for its data at addr as well
// as at its own address.
func (x *exam) advertiser(addr netip.Addr) (host netip.Addr, ok bool) {
	for _, e := range x.Endpoints {
		if !e.Local && e.Addr != addr && slices.ContainsFunc(e.Unicast, func(a netip.AddrPort) bool { return a.Addr() == addr }) {
			return e.Addr, true
		}
	}
	return host, false
}

func listOnly(host netip.Addr) Step {
	return Step{Next: say("On %s, keep DDS to the one interface that reaches this host: an interfaceWhiteList in the Fast DDS profile, "+
		"or <Interfaces> for Cyclone DDS. Then restart its nodes.", host)}
}

// deadAddresses finds the addresses that are sent to in vain.
func (x *exam) deadAddresses() {
	if x.unresolved(); x.shaped != nil {
		x.spared()
	}
	for _, p := range x.link.Peers {
		host, advertised := x.advertiser(p.Addr)
		sends := say("This host sent it %s%s.", rate(p.Sent), of(p.Topics))
		mute := !p.Heard && p.Small.Sent >= leastPings && !answers(p)
		switch {
		case p.Sent == 0 || slices.Contains(x.link.Unresolved, p.Addr):
		case mute && advertised && x.shaped != nil && p.Sent < aside*sent(x.link): // what is left of it
		case mute && advertised:
			x.find(Finding{Code: DeadAddress, Topics: p.Topics, Step: listOnly(host),
				Text:     say("Nodes on %s advertise the address %s, which is dead from here, and all that is sent there wastes the link.", host, p.Addr),
				Evidence: []string{sends, "Nothing came back from it, not even a ping."}})
		case mute:
			x.find(Finding{Code: DeadAddress, Topics: p.Topics, Text: say("%s is sent samples, but does not answer.", p.Addr),
				Evidence: []string{sends, say("No DDS came back from it, and none of %d pings.", p.Small.Sent)},
				Step:     Step{Next: "See whether it is switched on, in range and not behind a firewall:", Command: "ping " + p.Addr.String()}})
		case advertised && x.alsoSentTo(host, p.Topics):
			x.add(p.Sent >= leastWaste, Finding{Code: SentTwice, Topics: p.Topics, Step: listOnly(host), Evidence: []string{sends},
				Text: say("Samples cross the link twice, because nodes on %s also advertise the address %s.", host, p.Addr)})
		}
	}
}

func (x *exam) alsoSentTo(host netip.Addr, ddsNames []string) bool {
	return slices.ContainsFunc(x.link.Peers, func(p evidence.Peer) bool { return p.Addr == host && slices.Equal(p.Topics, ddsNames) })
}

// unresolved finds the addresses that nobody on the link owns. Their packets
// never reach it, but wait in the sender's socket.
func (x *exam) unresolved() {
	dead := slices.DeleteFunc(slices.Clone(x.link.Unresolved), func(addr netip.Addr) bool {
		_, advertised := x.advertiser(addr)
		return !advertised
	})
	// Any program may be asking for the others. They are DDS's if its packets wait, and the link is not why.
	if len(dead) == 0 && x.waitsForNeighbours() && slices.ContainsFunc(x.link.Senders, blocked) {
		dead = x.link.Unresolved
	}
	if len(dead) == 0 {
		return
	}
	f := Finding{Code: DeadAddress, Text: say("DDS sends to %s, where no host answers.", list(dead)),
		Evidence: []string{say("Linux keeps asking who has that address on %s, and holds the packets meanwhile. That can stall a publisher for 3 s at a time.", x.link.Name)},
		Step:     x.shapeStep(x.link.Name, "keep dead addresses from stalling publishers")}
	if host, ok := x.advertiser(dead[0]); ok {
		f.Text = say("Nodes on %s advertise %s, where no host answers. A Docker bridge or a second network is the usual cause.", host, list(dead))
		if x.shaped != nil {
			f.Step = listOnly(host)
		}
	}
	if x.shaped != nil && !slices.ContainsFunc(x.link.Senders, blocked) {
		f.Evidence, f.Step = []string{"shaperd keeps that from stalling the publishers."}, Step{}
	}
	x.add(f.Next != "", f)
}

// waitsForNeighbours reports whether packets in a socket are for a dead address:
// there is one, and nothing else says that the link is busy.
func (x *exam) waitsForNeighbours() bool {
	l := x.link
	return len(l.Unresolved) > 0 && l.Qdisc.Busy < standing && !slices.ContainsFunc(l.Peers, func(p evidence.Peer) bool {
		return p.UsualTrip >= feltDelay && p.Capacity == 0 || slowAcks(&p) || p.Capacity > 0 && p.Sent >= p.Capacity/2
	})
}

// spared notes the advertised addresses that shaperd sends no samples to.
func (x *exam) spared() {
	for _, t := range x.shaped.topics {
		addr, _ := netip.ParseAddr(t.Address) // an invalid one is advertised by nobody
		if host, ok := x.advertiser(addr); ok && t.Drops.Duplicate > t.SentSamples && !slices.Contains(x.link.Heard, addr) {
			x.note(Finding{Code: DeadAddress, Text: say("Nodes on %s advertise the address %s, which is dead from here.", host, addr),
				Evidence: []string{"shaperd keeps the samples for it off the link."}})
			return
		}
	}
}

// unreadMulticast finds what subscribers on this host alone cause to be sent on the link.
func (x *exam) unreadMulticast() {
	var names []string
	var sum float64
	var group netip.Addr
	for _, g := range x.link.Groups {
		if !g.Read && g.Topic != "" && x.Asked {
			names, sum, group = append(names, g.Topic), sum+g.BitRate, g.Addr
		}
	}
	if len(names) == 0 {
		return
	}
	f := Finding{Code: UnreadMulticast, Topics: names,
		Text: say("%s of multicast goes out on %s, and no other host reads it.", rate(sum), x.link.Name),
		Evidence: []string{say("It is %s, sent to %s for subscribers on this host.", topics(names), group),
			"Wi-Fi sends multicast at its slowest rate, so a little of it can fill the air."},
		Step: Step{Next: "Keep multicast for discovery only. For Fast DDS, take the multicast locators out of the readers' profile. For Cyclone DDS, add this to its XML, or start the nodes with it:",
			Command: "export CYCLONEDDS_URI='<General><AllowMulticast>spdp</AllowMulticast></General>'"}}
	if x.shaped == nil {
		f.Step = x.shapeStep(x.link.Name, "keep it off the link, once it is sure that no other host subscribes")
	} else {
		f.Evidence = append(f.Evidence, "shaperd is not yet sure of that, or has drop_unread switched off.")
	}
	// A best-effort reader shows only in discovery, which a bad link may have held up.
	known := map[netip.Addr]bool{}
	for _, e := range x.Endpoints {
		known[e.Addr] = true
	}
	if stranger := first(x.link.Heard, func(addr netip.Addr) bool { return !known[addr] }); stranger.IsValid() {
		f.Text, f.Step = say("%s of multicast goes out on %s, and no other host is known to read it.", rate(sum), x.link.Name), Step{}
		f.Evidence = []string{say("It is %s, and %s has not told what it subscribes to.", topics(names), stranger)}
	}
	x.add(sum >= leastWaste && f.Next != "", f)
}
