package discovery

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/rtps"
)

const (
	maxHosts     = 1024
	maxHostPorts = 128
	hostLife     = 2 * time.Minute
)

// A host is an address with which RTPS is being exchanged, or one of this
// machine's own that it comes from. Ask sends to no other.
type host struct {
	ports []uint16 // where RTPS is known to be read, oldest first
	heard time.Duration
	own   bool // datagrams leave from it
}

// notePorts records the hosts and ports of a datagram. One that only arrives
// makes no new host: anybody on the network can send one, from any address.
func (t *Table) notePorts(at datagramInfo, sender rtps.Prefix) {
	if h := t.host(at.now, at.dst.Addr(), !at.inbound); h != nil {
		h.add(at.dst.Port())
	}
	h := t.host(at.now, at.src.Addr(), !at.inbound)
	if h == nil {
		return
	}
	if readsSourcePort(sender) {
		h.add(at.src.Port())
	}
	if !at.inbound && !h.own {
		h.own = true
		for _, p := range t.participants {
			t.place(p, t.seenOwn)
		}
	}
}

// Sending notes that user data is leaving. About once a second is enough.
func (t *Table) Sending(now time.Duration, src, dst netip.AddrPort) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.notePorts(datagramInfo{now: now, src: src, dst: dst}, rtps.Prefix{}); len(t.written) < MaxParticipants {
		t.written[dst] = true
	}
}

func readsSourcePort(p rtps.Prefix) bool { return dialect.Of(p.Vendor()).Participant.ReadsSourcePort }

// host returns the renewed record of a unicast address, or nil.
func (t *Table) host(now time.Duration, addr netip.Addr, create bool) *host {
	h := t.hosts[addr]
	if h == nil {
		if !create || addr.IsMulticast() || len(t.hosts) >= maxHosts {
			return nil
		}
		h = &host{}
		t.hosts[addr] = h
	}
	h.heard = now
	return h
}

func (h *host) add(port uint16) {
	if port == 0 || isAskPort(port) || slices.Contains(h.ports, port) {
		return
	}
	if len(h.ports) == maxHostPorts {
		h.ports = slices.Delete(h.ports, 0, 1)
	}
	h.ports = append(h.ports, port)
}

func (t *Table) expireHosts(now time.Duration) {
	for addr, h := range t.hosts {
		if now-h.heard > hostLife {
			delete(t.hosts, addr)
		}
	}
	maps.DeleteFunc(t.servers, func(_ netip.AddrPort, s serverPort) bool { return now-s.heard > hostLife })
}
