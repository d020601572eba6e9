// Package uplink is the packet.Port of a network interface.
//
// A hook takes the interface's RTPS out of its way, for Read: BPF programs where the
// kernel has them, and else the filters of package detour. What the pipeline sends
// leaves by a packet socket, and the hook lets that by. One goroutine follows the
// interface and attaches the hook anew when it has to.
package uplink

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/waiter"
)

// Options say which interface to take over, and how.
type Options struct {
	Interface string
	Hook      string // "tcx", "clsact", "mirred", or "auto" or empty for the best there is
	Gate      bool   // drop unpolled samples in the kernel
	Offload   bool   // let the kernel segment runs of packets, and read by a ring
	// Observe copies outbound RTPS instead of diverting it. Nothing is sent,
	// translated or guarded.
	Observe bool
	// WaitForInterface makes it no error that the interface does not exist yet.
	WaitForInterface bool
	// StateDir holds the ledger's file. Without it, cuts are not inherited.
	StateDir string
	Log      *slog.Logger
}

// loadGate returns nil if the gate is off, or the kernel will not have it.
func (o *Options) loadGate(at bpf.GateOptions) *bpf.Gate {
	if !o.Gate || o.Observe {
		return nil
	}
	gate, err := bpf.LoadGate(at)
	if err != nil {
		o.Log.Warn("unpolled samples will be dropped in userspace", "interface", o.Interface, "error", explainBPF(err))
	}
	return gate
}

// A Port diverts one interface's RTPS, from the first Renew on.
type Port struct {
	*sender
	waiter   *waiter.Waiter
	opts     Options
	nl       *netlink.Handle
	device   *device
	hook     hook
	ledger   *ledger // nil when observing
	watch    *watcher
	prepared int // index of the device that the hook has equipped
	state    atomic.Pointer[linkSnapshot]

	lease    time.Duration // when it runs out; 0 before the first
	unhooked atomic.Bool   // packets went by while the hooks were off
	closed   bool
}

var _ packet.Port = (*Port)(nil)

// Open attaches to the interface, taking over what a crash left there. If it
// fails, the host is as it was.
func Open(o Options) (*Port, error) {
	o.Hook = cmp.Or(o.Hook, hookAuto)
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	if o.Hook != hookAuto && !slices.Contains(hookNames, o.Hook) {
		return nil, fmt.Errorf("unknown hook %q: use auto, tcx, clsact or mirred", o.Hook)
	}
	p := &Port{opts: o}
	p.state.Store(new(linkSnapshot))
	if err := p.open(); err != nil {
		_ = p.free(p.ledger != nil && len(p.ledger.inherited) > 0)
		return nil, err
	}
	go p.follow()
	return p, nil
}

func (p *Port) open() (err error) {
	o := &p.opts
	if p.nl, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return fmt.Errorf("open a netlink socket: %w", err)
	}
	if p.watch, err = newWatcher(); err != nil {
		return err
	}
	link, err := findLink(p.nl, o.Interface)
	if err != nil {
		return err
	}
	name, index := o.Interface, 0
	if link != nil {
		name, index = link.Attrs().Name, link.Attrs().Index // o.Interface may be an alternative name
	} else if !o.WaitForInterface {
		return missingInterface(p.nl, o.Interface)
	}
	if err := checkPrivileges(); err != nil {
		return err
	}

	if p.device, err = awaitDevice(p.nl, name); err != nil {
		return err
	}
	if p.sender, err = newSender(&p.state, o.Observe); err != nil {
		return err
	}
	if p.waiter, err = waiter.New(); err != nil {
		return err
	}
	if err := p.chooseHook(name); err != nil {
		return err
	}
	if !o.Observe {
		p.ledger = openLedger(p.hook, ledgerPath(o.StateDir, o.Interface), index, o.Log)
	}
	if err := p.sync(); err != nil {
		return err
	}
	if o.Offload && !o.Observe {
		p.enableGSO(p.prepared)
	}
	return nil
}

// Ledger implements packet.Port.
func (p *Port) Ledger() packet.Ledger {
	if p.ledger == nil {
		return nil
	}
	return p.ledger
}

// Gate implements packet.Port.
func (p *Port) Gate() packet.Gate { return p.hook.kernelGate() }

// Read implements packet.Port.
func (p *Port) Read() (packet.Frame, bool) { return p.hook.read() }

// Stats implements packet.Port.
func (p *Port) Stats() packet.Stats {
	s := p.hook.stats()
	s.SendErrors += p.refused
	return s
}

// Close implements packet.Port.
func (p *Port) Close(guard bool) error {
	if p.closed {
		return nil
	}
	p.closed = true
	p.Release()
	p.watch.stop()
	return errors.Join(p.hook.detach(guard), p.free(guard))
}

// free closes whatever open got as far as opening. The device, which is the
// lock on the interface, goes after all that a successor would touch.
func (p *Port) free(keepLedger bool) (err error) {
	if p.ledger != nil {
		err = p.ledger.file.close(keepLedger)
	}
	if p.hook != nil {
		err = errors.Join(err, p.hook.close(keepLedger))
	}
	if p.waiter != nil {
		_ = p.waiter.Close()
	}
	if p.sender != nil {
		p.closeSockets()
	}
	if p.device != nil {
		p.device.close()
	}
	if p.watch != nil {
		_ = p.watch.conn.Close()
	}
	if p.nl != nil {
		p.nl.Close()
	}
	return err
}
