// Package neighbour keeps addresses that answer no ARP or NDP from blocking the
// programs that send to them.
//
// While the kernel asks for a link address, it keeps up to unres_qlen_bytes of
// packets for that neighbour, and charges them to the socket that sent them. By
// default that is a whole send buffer, and Fast DDS sends from one socket to
// every address that a peer advertises. So write() sleeps until the kernel gives
// up, 3 s later, and then starts over. All this happens above the tc hooks.
//
// Linux has no limit for one neighbour, only for an interface, and a low one
// also cuts short the first burst to a neighbour that is about to answer. So a
// [Keeper] lowers it only while silent addresses are filling a socket.
package neighbour

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// failureLasts is how long a failed entry counts. It stays in a small table
	// for ever, but one that is in use is asked for again within seconds.
	failureLasts = 5 * time.Second
	clockTick    = 10 * time.Millisecond // USER_HZ
)

// Silent is an address that has been asked for lately, and has not answered.
type Silent struct {
	Addr netip.Addr
	// Failed says that a whole round of requests went unanswered. Otherwise a
	// round is under way: the next packet after a failure starts one.
	Failed bool
	For    time.Duration // in that state
}

// Unresolved lists an interface's silent neighbours, IPv4 and IPv6, in order.
// It changes nothing and needs no privilege.
func Unresolved(iface string) ([]Silent, error) {
	link, err := netlink.LinkByName(iface)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", iface, err)
	}
	tables, err := readTables(new(netlink.Handle), link.Attrs().Index)
	silent := slices.Concat(tables[0].silent, tables[1].silent)
	slices.SortFunc(silent, func(a, b Silent) int { return a.Addr.Compare(b.Addr) })
	return silent, err
}

// A table is the neighbours of one interface, in one family.
type table struct {
	silent   []Silent
	resolved []netip.Addr
}

func readTables(nl *netlink.Handle, index int) (tables [len(families)]table, err error) {
	entries, err := nl.NeighList(index, unix.AF_UNSPEC)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return tables, fmt.Errorf("list the neighbours: %w", err)
	}
	const resolved = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE
	for _, e := range entries {
		addr, ok := netip.AddrFromSlice(e.IP)
		i := slices.IndexFunc(families[:], func(f family) bool { return int(f.number) == e.Family })
		if !ok || i < 0 {
			continue
		}
		switch t, age := &tables[i], time.Duration(e.Updated)*clockTick; {
		case e.State == unix.NUD_INCOMPLETE, e.State == unix.NUD_FAILED && age < failureLasts:
			t.silent = append(t.silent, Silent{addr.Unmap(), e.State == unix.NUD_FAILED, age})
		case e.State&resolved != 0:
			t.resolved = append(t.resolved, addr.Unmap())
		}
	}
	return tables, nil
}

// resolve has the kernel ask for an address, as a packet to it would.
func resolve(nl *netlink.Handle, index int, addr netip.Addr) error {
	return nl.NeighSet(&netlink.Neigh{LinkIndex: index, IP: addr.AsSlice(), Flags: unix.NTF_USE})
}
