// Package path keeps what is known of the way to each destination, a host or a
// multicast group: its MTU, its next hop, its rate, its loss and its round trip.
package path

import (
	"iter"
	"log/slog"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/follow"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/shaper"
)

const (
	maxPaths      = 1024
	maxNeighbours = 4 * maxPaths
)

// Port is what a Table needs of a packet.Port.
type Port interface {
	Link() packet.Link
	PathMTU(netip.Addr) int
	Backlog() int
}

// A Table holds the paths of one port, and sets their rates in its scheduler.
type Table struct {
	port       Port
	sched      *shaper.Scheduler
	log        *slog.Logger
	cfg        *config.Config
	iface      config.Interface
	link       packet.Link
	follow     *follow.Link // nil at a fixed rate
	paths      map[netip.Addr]*Path
	neighbours map[netip.Addr][6]byte // the link address that each host was heard from
}

// NewTable returns an empty table. Call Configure before using it.
func NewTable(port Port, sched *shaper.Scheduler, log *slog.Logger) *Table {
	return &Table{port: port, sched: sched, log: log, link: port.Link(), paths: map[netip.Addr]*Path{}, neighbours: map[netip.Addr][6]byte{}}
}

// Configure applies a config. With automatic set, an interface without a rate follows the link.
func (t *Table) Configure(now time.Duration, cfg *config.Config, i config.Interface, automatic bool) {
	if t.cfg = cfg; i != t.iface {
		t.iface = i
		t.StopFollowing()
		link := shaper.Rate{BitsPerSecond: i.Rate, PacketsPerSecond: i.PacketsPerSecond}
		if i.Rate == 0 && automatic {
			link.BitsPerSecond = i.MaxRate
			t.follow = follow.New(follow.Options{Interface: i.Name, Floor: i.MinRate, Ceiling: i.MaxRate, Probe: i.Probe, Log: t.log})
		}
		t.sched.SetRate(now, link)
	}
	for _, p := range t.paths {
		p.configure(now)
	}
}

// StopFollowing stops measuring the link. Paths keep the rates that they have.
func (t *Table) StopFollowing() {
	if t.follow == nil {
		return
	}
	for _, p := range t.paths {
		p.unfollow()
	}
	t.follow.Close()
	t.follow = nil
}

// Link returns the link as it was at the last Check.
func (t *Table) Link() *packet.Link { return &t.link }

// All yields every path.
func (t *Table) All() iter.Seq[*Path] { return maps.Values(t.paths) }

// Crowded reports whether the table is over half full.
func (t *Table) Crowded() bool { return len(t.paths) > maxPaths/2 }

// To returns the path to an address, or nil if there are too many. Unless
// someone holds it, it lasts until the next Sweep.
func (t *Table) To(now time.Duration, addr netip.Addr) *Path {
	p := t.paths[addr]
	if p == nil && len(t.paths) < maxPaths {
		p = &Path{
			table: t, addr: addr, sched: t.sched.NewDestination(now, shaper.Rate{}), peer: t.neighbours[addr],
			routeMTU: t.port.PathMTU(addr), checked: now,
		}
		t.paths[addr] = p
		p.configure(now)
	}
	return p
}

// Heard notes the link address that a host sends from, and reports whether that is news.
func (t *Table) Heard(now time.Duration, addr netip.Addr, peer [6]byte) bool {
	// The kernel's choice of next hop is better, while it is fresh.
	const trusted = 10 * time.Second
	if old, ok := t.neighbours[addr]; ok && old == peer {
		return false
	}
	if len(t.neighbours) >= maxNeighbours {
		clear(t.neighbours)
	}
	t.neighbours[addr] = peer
	if p := t.paths[addr]; p != nil && now-p.peerSeen > trusted {
		p.peer = peer
	}
	return true
}

// OnLink reports whether this port is known to reach an address.
func (t *Table) OnLink(addr netip.Addr) bool {
	_, heard := t.neighbours[addr]
	return heard || t.paths[addr] != nil
}

// Check reads the link again, and the MTU of a few routes, which takes a system
// call or two for each. It reports whether an MTU or this host's subnets changed.
func (t *Table) Check(now time.Duration) (changed bool) {
	old, budget := t.link, 4
	t.link = t.port.Link()
	all := t.link.MTU != old.MTU || !slices.Equal(t.link.Neighbours, old.Neighbours)
	for _, p := range t.paths {
		if all || budget > 0 && p.needsCheck(now) {
			mtu := p.mtu
			p.routeMTU, p.checked = t.port.PathMTU(p.addr), now
			p.configure(now)
			changed, budget = changed || p.mtu != mtu, budget-1
		}
	}
	return all || changed
}

// Sweep forgets the paths that nobody holds. Call it once a second.
func (t *Table) Sweep(now time.Duration) {
	for addr, p := range t.paths {
		p.loss.age()
		if p.speedUp(now, speedUpEachSweep); p.holders == 0 {
			p.unfollow()
			p.sched.Close(now)
			delete(t.paths, addr)
		}
	}
}

// Follow brings the rates up to date, and sends probes behind what has been
// flushed. It reports whether anything changed, and when to call it again.
func (t *Table) Follow(clock func() time.Duration) (changed bool, next time.Duration) {
	if t.follow == nil {
		return false, packet.Never
	}
	now := clock()
	if changed, next = t.follow.Tick(now); changed {
		for _, p := range t.paths {
			p.pace(now)
		}
	}
	return changed, next
}

// Room returns how many bytes the kernel should be given now and, if that is
// none, when to ask again.
func (t *Table) Room(now time.Duration) (bytes int, retry time.Duration) {
	if t.follow == nil {
		return math.MaxInt, 0
	}
	return t.follow.Room(now, t.port.Backlog)
}

// Rate describes the pace of the link.
func (t *Table) Rate() status.Rate {
	if t.follow != nil {
		return t.follow.Status()
	}
	return fixedRate(t.iface.Rate)
}

func fixedRate(bitsPerSecond int64) status.Rate {
	if bitsPerSecond == 0 {
		return status.Rate{Source: "none"}
	}
	return status.Rate{BitsPerSecond: float64(bitsPerSecond), Source: "fixed"}
}
