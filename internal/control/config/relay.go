package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
)

const (
	maxRelays  = 256
	maxTargets = 64 // of one relay
)

// checkRelay reports why r cannot run beside the earlier relays.
func checkRelay(r Relay, earlier []Relay) error {
	if len(earlier) >= maxRelays {
		return fmt.Errorf("more than %d relays, which is the limit", maxRelays)
	}
	if len(r.To) > maxTargets {
		return fmt.Errorf("more than %d addresses in to, which is the limit", maxTargets)
	}
	for _, o := range earlier {
		if overlap(r.Listen, o.Listen) {
			return fmt.Errorf("relay %s has that port already; choose another", o.Listen)
		}
	}
	for i, to := range r.To {
		if r.receives(to) {
			return fmt.Errorf("it sends to itself at %s, so each datagram would go round for ever; change the port", to)
		}
		if slices.Contains(r.To[:i], to) {
			return fmt.Errorf("%s is in to twice; remove one", to)
		}
	}
	if r.reaches(r, earlier, make([]bool, len(earlier))) {
		return errors.New("it sends to itself through another relay, so each datagram would go round for ever")
	}
	return nil
}

// receives reports whether a datagram for addr comes to r on any host.
func (r Relay) receives(addr netip.AddrPort) bool {
	return addr == r.Listen ||
		addr.Port() == r.Listen.Port() && r.Listen.Addr().IsUnspecified() && addr.Addr().IsLoopback()
}

// reaches reports whether what r sends comes to goal, directly or through others.
func (r Relay) reaches(goal Relay, others []Relay, visited []bool) bool {
	for i, o := range others {
		if !visited[i] && slices.ContainsFunc(r.To, o.receives) {
			visited[i] = true
			if o.reaches(goal, others, visited) {
				return true
			}
		}
	}
	return slices.ContainsFunc(r.To, goal.receives)
}

// overlap reports whether two listeners would compete for one port.
func overlap(a, b netip.AddrPort) bool {
	return a == b || a.Port() == b.Port() && a.Addr().Is4() == b.Addr().Is4() &&
		(a.Addr().IsUnspecified() || b.Addr().IsUnspecified())
}
