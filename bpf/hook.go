// Package bpf holds shaperd's kernel programs and loads them: the tc hooks that
// divert and guard an interface's RTPS, the poll gate, and the ring that carries
// frames to the daemon. The compiled objects are committed, so only "go generate"
// needs clang. All need Linux 5.10.
package bpf

//go:generate go tool bpf2go hook hook.c -- -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

// HookOptions ties the hooks to the daemon that loads them.
type HookOptions struct {
	// Cookies are the SO_COOKIE values of the sockets whose packets go by.
	Cookies [2]uint64
	// Observe makes DivertOut copy packets and let the originals go on.
	Observe bool
}

// Hooks are the tc programs for one interface, with their maps. Programs that
// are attached keep working after Close.
type Hooks struct {
	// DivertOut redirects outbound RTPS to the device while the lease lasts.
	// DivertIn copies discovery and readers' replies there, and then, while
	// the lease lasts, translates NACK_FRAG by the ledger.
	DivertOut, DivertIn *ebpf.Program
	// GuardOut and GuardIn enforce the ledger on what the diverters did not
	// divert or translate, and so must run after them.
	GuardOut, GuardIn *ebpf.Program
	// Stamp belongs on the device's egress. It makes the frames that Unwrap reads.
	Stamp *ebpf.Program

	objects hookObjects
	page    []byte     // the state map
	state   *hookState // in page
	frames  frameCache
	// System calls take their arguments from here, so that none is allocated.
	cut   hookCutKey
	sizes hookCutSizes
}

// LoadHooks loads the programs with no lease and an empty ledger. It needs
// CAP_BPF and CAP_NET_ADMIN, and on older kernels CAP_PERFMON.
func LoadHooks(o HookOptions) (*Hooks, error) {
	_ = rlimit.RemoveMemlock() // before Linux 5.11; if the limit matters, loading says so
	h := new(Hooks)
	if err := loadHookObjects(&h.objects, nil); err != nil {
		return nil, fmt.Errorf("load the tc programs: %w", err)
	}
	h.DivertOut, h.DivertIn = h.objects.ShaperdOut, h.objects.ShaperdIn
	h.GuardOut, h.GuardIn = h.objects.ShaperdGrdOut, h.objects.ShaperdGrdIn
	h.Stamp = h.objects.ShaperdStamp

	var err error
	h.page, err = unix.Mmap(h.objects.ShaperdState.FD(), 0, os.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		_ = h.objects.Close()
		return nil, fmt.Errorf("map the tc programs' state: %w", err)
	}
	h.state = (*hookState)(unsafe.Pointer(&h.page[0]))
	*h.state = hookState{Cookies: o.Cookies, Seed: rand.Uint64()}
	if o.Observe {
		h.state.Observe = 1
	}
	return h, nil
}

// SetDevice gives the index of the TUN device that diverted packets go to.
func (h *Hooks) SetDevice(index int) { atomic.StoreUint32(&h.state.Device, uint32(index)) }

// SetLinkHeader gives the size of the interface's link header: 14 or 0.
func (h *Hooks) SetLinkHeader(bytes int) { atomic.StoreUint32(&h.state.LinkHeader, uint32(bytes)) }

// SetLease has packets diverted until CLOCK_MONOTONIC reads until.
func (h *Hooks) SetLease(until time.Duration) { atomic.StoreUint64(&h.state.Lease, uint64(until)) }

// GuardDrops counts the datagrams that GuardOut dropped.
func (h *Hooks) GuardDrops() uint64 { return atomic.LoadUint64(&h.state.GuardDrops) }

// Close gives up this process's hold on the programs and maps. No method may
// be called after it.
func (h *Hooks) Close() error {
	h.state = nil
	return errors.Join(unix.Munmap(h.page), h.objects.Close())
}
