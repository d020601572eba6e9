package uplink

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/shaperd/shaperd/bpf"
)

// An attacher puts the programs on an interface. The guards go on clsact
// whatever the hook, because a tcx link dies with its process.
type attacher struct {
	nl    *netlink.Handle
	hooks *bpf.Hooks
	hook  string // tcx or clsact
	guard bool   // if false, guards are neither added nor removed
	log   *slog.Logger

	stampLink link.Link
	index     int // of the interface that is attached to, or 0
	links     []link.Link
	filters   int
}

func attachTCX(index int, side uint32, program *ebpf.Program, at link.Anchor) (link.Link, error) {
	o := link.TCXOptions{Interface: index, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: at}
	if side == egress {
		o.Attach = ebpf.AttachTCXEgress
	}
	return link.AttachTCX(o)
}

// stamp equips the private device.
func (a *attacher) stamp(device int) (err error) {
	if a.hook == hookClsact {
		return (&clsact{nl: a.nl, index: device}).put(egress, diverterHandle, a.hooks.Stamp)
	}
	a.close()
	a.stampLink, err = attachTCX(device, egress, a.hooks.Stamp, link.Head())
	return err
}

// attach replaces whatever an earlier process left on the interface. Guards
// that were there stay if it fails.
func (a *attacher) attach(uplink netlink.Link) error {
	name := uplink.Attrs().Name
	c, err := readClsact(a.nl, uplink.Attrs().Index)
	if err != nil {
		return fmt.Errorf("attach to %s: %w", name, err)
	}
	if a.hook == hookClsact && !c.serves(egress) {
		return ingressInTheWay(name, a.hook)
	}
	if a.guard {
		err = errors.Join(c.detour.Remove(a.nl), removePairs(a.nl, name))
	}
	if err = errors.Join(err, c.remove(true)); err == nil {
		guarded := len(c.ours) > 0
		if err = a.install(c, name); err != nil {
			a.closeLinks()
			_ = c.remove(guarded)
		}
	}
	if err != nil {
		return fmt.Errorf("attach to %s: %w", name, err)
	}
	a.index, a.filters = c.index, len(c.ours)
	return nil
}

func (a *attacher) install(c *clsact, name string) (err error) {
	for _, s := range []struct {
		side            uint32
		diverter, guard *ebpf.Program
	}{
		{ingress, a.hooks.DivertIn, a.hooks.GuardIn},
		{egress, a.hooks.DivertOut, a.hooks.GuardOut},
	} {
		if a.guard {
			err = errors.New("its ingress qdisc is in the way of a clsact one")
			if c.serves(s.side) {
				err = c.put(s.side, guardHandle, s.guard)
			}
			if err != nil && a.hook == hookTCX {
				a.log.Warn("recut samples will not be guarded after a crash", "interface", name, "error", err)
				err = a.addLink(c.index, s.side, s.guard, link.Tail())
			}
			if err != nil {
				return err
			}
		}
		if a.hook == hookTCX {
			err = a.addLink(c.index, s.side, s.diverter, link.Head())
		} else {
			err = c.put(s.side, diverterHandle, s.diverter)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *attacher) addLink(index int, side uint32, program *ebpf.Program, at link.Anchor) error {
	l, err := attachTCX(index, side, program, at)
	if err == nil {
		a.links = append(a.links, l)
	}
	return err
}

// attachedTo reports whether all that attach put on the interface is still there.
func (a *attacher) attachedTo(index int) bool {
	if index != a.index {
		return false
	}
	for _, l := range a.links {
		if info, err := l.Info(); err == nil && info.TCX() != nil && int(info.TCX().Ifindex) != index {
			return false
		}
	}
	c, err := readClsact(a.nl, index)
	return err != nil || len(c.ours) == a.filters
}

func (a *attacher) detach(keepGuard bool) error {
	a.closeLinks()
	index := a.index
	if a.index = 0; index == 0 {
		return nil
	}
	return removeFilters(a.nl, index, keepGuard || !a.guard)
}

func removeFilters(nl *netlink.Handle, index int, keepGuard bool) error {
	c, err := readClsact(nl, index)
	if err != nil {
		return unlessGone(err)
	}
	return c.remove(keepGuard)
}

func (a *attacher) closeLinks() {
	for _, l := range a.links {
		_ = l.Close()
	}
	a.links = nil
}

func (a *attacher) close() {
	if a.stampLink != nil {
		_ = a.stampLink.Close()
	}
}
