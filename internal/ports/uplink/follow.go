package uplink

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// A way is the interface as last seen. It is never changed, only replaced.
type way struct {
	packet.Link
	index int // 0 while not attached
	mac   [6]byte
}

func (p *Port) follow() {
	defer close(p.watch.done)
	var last error
	for p.watch.next(last != nil) {
		err := p.sync()
		if err != nil && (last == nil || last.Error() != err.Error()) {
			p.opts.Log.Error("cannot follow the interface; trying on", "interface", p.opts.Interface, "error", err)
		}
		last = err
	}
}

// sync brings the hooks and the published way in line with the interface.
func (p *Port) sync() error {
	link, err := findLink(p.nl, p.opts.Interface)
	if err != nil {
		return err
	}
	old, w := p.way.Load(), new(way)
	if err = p.equipDevice(); err != nil {
		err = errors.Join(err, p.attacher.detach(true)) // or traffic would be diverted to nowhere
	} else if link != nil {
		err = p.hookUp(link, w)
	} else {
		err = p.attacher.detach(false) // it may only have been renamed
	}
	if w.Neighbours, _ = neighbours(p.nl, w.index); w.Neighbours == nil {
		w.Neighbours = old.Neighbours
	}
	p.way.Store(w)
	if old.index != 0 && link == nil {
		p.opts.Log.Warn("the interface is gone; waiting for it", "interface", p.opts.Interface)
	}
	if old.index != w.index || old.Up != w.Up || old.MTU != w.MTU {
		p.Wake()
	}
	return err
}

// equipDevice readies the private device, at the start and if somebody has
// deleted it or set it down since.
func (p *Port) equipDevice() error {
	link, err := p.device.link()
	if err != nil {
		return err
	}
	if index := link.Attrs().Index; index != p.equipped {
		if err := p.attacher.stamp(index); err != nil {
			return err
		}
		if p.gate != nil {
			err = p.device.filter(p.gate.FD())
		} else if p.ring != nil {
			err = p.device.filter(p.ring.FD())
		}
		if err != nil {
			return fmt.Errorf("attach the socket filter (kernel_gate: false with offload: false does without): %w", err)
		}
		p.hooks.SetDevice(index)
		p.equipped = index
	}
	if link.Attrs().Flags&net.FlagUp != 0 {
		return nil
	}
	return p.device.up(link)
}

func (p *Port) hookUp(link netlink.Link, w *way) error {
	attrs := link.Attrs()
	header, err := linkHeader(link)
	if err != nil {
		return err
	}
	if !p.attacher.attachedTo(attrs.Index) {
		if err := p.attacher.detach(p.attacher.index == attrs.Index); err != nil {
			return err
		}
		p.hooks.SetLinkHeader(header)
		if err := p.attacher.attach(link); err != nil {
			return err
		}
		if p.ledger != nil {
			p.ledger.file.setInterface(attrs.Index)
		}
		p.unhooked.Store(true)
		p.opts.Log.Debug("attached", "interface", attrs.Name, "hook", p.attacher.hook)
	}
	const up = unix.IFF_UP | unix.IFF_LOWER_UP
	w.Link = packet.Link{Up: attrs.RawFlags&up == up, MTU: attrs.MTU, Overhead: header, Hook: p.attacher.hook}
	w.index = attrs.Index
	copy(w.mac[:], attrs.HardwareAddr)
	return nil
}
