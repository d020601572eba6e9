package uplink

import (
	"errors"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// A linkSnapshot is the interface as last seen. It is never changed, only replaced.
type linkSnapshot struct {
	packet.Link
	index int // 0 while not attached
	via   int // the device that packets are sent by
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

// sync brings the hooks and the published state in line with the interface.
func (p *Port) sync() error {
	link, err := findLink(p.nl, p.opts.Interface)
	if err != nil {
		return err
	}
	old, state := p.state.Load(), new(linkSnapshot)
	if err = p.prepareDevice(); err != nil {
		err = errors.Join(err, p.hook.detach(true)) // or traffic would be diverted to nowhere
	} else if link != nil {
		err = p.attachHooks(link, state)
	} else {
		err = p.hook.detach(false) // it may only have been renamed
	}
	if state.Neighbours, _ = neighbours(p.nl, state.index); state.Neighbours == nil {
		state.Neighbours = old.Neighbours
	}
	p.state.Store(state)
	if old.index != 0 && link == nil {
		p.opts.Log.Warn("the interface is gone; waiting for it", "interface", p.opts.Interface)
	}
	if old.index != state.index || old.Up != state.Up || old.MTU != state.MTU {
		p.Wake()
	}
	return err
}

// prepareDevice readies the private device, at the start and if somebody has
// deleted it or set it down since.
func (p *Port) prepareDevice() error {
	link, err := p.device.link()
	if err != nil {
		return err
	}
	if index := link.Attrs().Index; index != p.prepared {
		if err := p.hook.equip(index); err != nil {
			return err
		}
		p.prepared = index
	}
	if link.Attrs().Flags&net.FlagUp != 0 {
		return nil
	}
	return p.device.up(link)
}

func (p *Port) attachHooks(link netlink.Link, state *linkSnapshot) error {
	attrs := link.Attrs()
	header, err := linkHeader(link)
	if err != nil {
		return err
	}
	via, anew, err := p.hook.attach(link, header)
	if err != nil {
		return err
	}
	if anew {
		if p.ledger != nil {
			p.ledger.file.setInterface(attrs.Index)
		}
		p.unhooked.Store(true)
		p.opts.Log.Debug("attached", "interface", attrs.Name, "hook", p.opts.Hook)
	}
	const up = unix.IFF_UP | unix.IFF_LOWER_UP
	state.Link = packet.Link{Up: attrs.RawFlags&up == up, MTU: attrs.MTU, Overhead: header, Hook: p.opts.Hook}
	state.index, state.via = attrs.Index, via
	copy(state.mac[:], attrs.HardwareAddr)
	return nil
}
