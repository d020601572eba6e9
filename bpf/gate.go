package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"

	"github.com/shaperd/shaperd/rtps"
)

//go:generate go tool bpf2go -output-stem gate gate gate.c -- -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

// GateOptions say what the packets look like where a Gate is attached.
type GateOptions struct {
	// IPOffset is the number of bytes before the IP header in a TUN or TAP frame.
	IPOffset int
	// UDP is for a UDP socket. That has one way in for all its destinations,
	// so Shut and Open ignore theirs.
	UDP bool
	// Ring, if not nil, gets what passes. It is for a TUN.
	Ring *Ring
}

// A Gate is a socket filter that keeps unpolled payload in the kernel. It
// blocks the payload of a DATA or DATA_FRAG whose writer is shut and that is
// [rtps.Data.Droppable], but lets by the header of each sample and all that
// belongs to other writers. So a packet may arrive shorter than its IP header
// says, and IP fragments may be missing after it. When unsure it passes all.
//
// Shut and Open must be called from one goroutine at a time.
type Gate struct {
	objects gateObjects
	udp     bool
	blocks  map[gateKey]gateBlock // mirrors the kernel's table
	// The arguments of map calls live here so that they are not allocated.
	key   gateKey
	block gateBlock
}

// LoadGate loads the filter, with nothing shut. It needs CAP_BPF and CAP_PERFMON.
func LoadGate(opts GateOptions) (*Gate, error) {
	spec, err := loadGate()
	if err != nil {
		return nil, err
	}
	var udp uint32
	if opts.UDP {
		udp, opts.IPOffset = 1, 0
	}
	options, err := opts.Ring.share(spec)
	err = errors.Join(err, spec.Variables["ip_offset"].Set(uint32(opts.IPOffset)), spec.Variables["on_udp_socket"].Set(udp))
	if err != nil {
		return nil, fmt.Errorf("configuring the poll gate: %w", err)
	}
	_ = rlimit.RemoveMemlock() // before Linux 5.11; if the limit matters, loading says so
	g := &Gate{udp: opts.UDP, blocks: map[gateKey]gateBlock{}}
	if err := spec.LoadAndAssign(&g.objects, options); err != nil {
		return nil, fmt.Errorf("loading the poll gate: %w", err)
	}
	return g, nil
}

// FD returns the program, for TUNSETFILTEREBPF or SO_ATTACH_BPF.
func (g *Gate) FD() int { return g.objects.PollGate.FD() }

// Shut blocks the writer's samples numbered from and up, on their way to dest,
// until the given reading of CLOCK_MONOTONIC. The entry takes room until Open,
// and Shut fails if there is none left.
func (g *Gate) Shut(writer rtps.GUID, dest netip.Addr, from int64, until time.Duration) error {
	g.key, g.block = g.keyOf(writer, dest), gateBlock{From: from, Until: uint64(max(until, 0))}
	if old, ok := g.blocks[g.key]; ok && old == g.block {
		return nil
	}
	if len(g.blocks) == 0 {
		if err := g.arm(1); err != nil {
			return fmt.Errorf("arming the poll gate: %w", err)
		}
	}
	if err := g.objects.GateBlocks.Update(&g.key, &g.block, ebpf.UpdateAny); err != nil {
		g.Open(writer, dest) // an older entry may block more than this one would
		return fmt.Errorf("shutting the poll gate: %w", err)
	}
	g.blocks[g.key] = g.block
	return nil
}

// Open undoes Shut.
func (g *Gate) Open(writer rtps.GUID, dest netip.Addr) {
	g.key = g.keyOf(writer, dest)
	if _, ok := g.blocks[g.key]; !ok {
		return
	}
	// Neither call can fail while the maps are open.
	_ = g.objects.GateBlocks.Delete(&g.key)
	if delete(g.blocks, g.key); len(g.blocks) == 0 {
		_ = g.arm(0)
	}
}

func (g *Gate) arm(on uint32) error { return g.objects.GateArmed.Put(uint32(0), on) }

func (g *Gate) keyOf(writer rtps.GUID, dest netip.Addr) gateKey {
	if g.udp {
		return gateKey{Writer: writer.Bytes()}
	}
	return gateKey{Writer: writer.Bytes(), Dest: dest.As16()}
}

// Dropped returns how many packets the gate has dropped whole, and how many
// bytes it has dropped or trimmed, IP and UDP headers included.
func (g *Gate) Dropped() (packets, bytes uint64) {
	var perCPU []gateDropped
	_ = g.objects.GateDropped.Lookup(uint32(0), &perCPU) // fails only after Close
	for _, d := range perCPU {
		packets += d.Packets
		bytes += d.Bytes
	}
	return packets, bytes
}

// Close releases the gate. A socket that it is attached to keeps it running.
func (g *Gate) Close() error { return g.objects.Close() }
