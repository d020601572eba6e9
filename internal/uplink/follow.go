package uplink

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/mdlayher/socket"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/packet"
)

const (
	settleTime = 20 * time.Millisecond // changes come in bursts
	retryTime  = time.Second
)

// A way is the interface as last seen. It is never changed, only replaced.
type way struct {
	packet.Link
	index int // 0 while not attached
	mac   [6]byte
}

// A watcher hears that some link, address, qdisc or filter has changed. Which
// one does not matter, so a lost message does no harm.
type watcher struct {
	conn   *socket.Conn
	ctx    context.Context
	cancel context.CancelFunc
	done   chan struct{}
}

func newWatcher() (*watcher, error) {
	conn, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_ROUTE, "netlink", nil)
	if err != nil {
		return nil, fmt.Errorf("watch interfaces: %w", err)
	}
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_TC
	if err := conn.Bind(&unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("watch interfaces: %w", err)
	}
	w := &watcher{conn: conn, done: make(chan struct{})}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	return w, nil
}

// next waits for a change, unless it is a retry, and lets things settle. It
// returns false once the watcher is stopped.
func (w *watcher) next(retry bool) bool {
	var message [64]byte // the rest is cut off
	quiet := retryTime
	if !retry {
		quiet = settleTime
		_, _ = w.conn.ReadContext(w.ctx, message[:])
	}
	ctx, cancel := context.WithTimeout(w.ctx, quiet)
	defer cancel()
	for ctx.Err() == nil {
		_, _ = w.conn.ReadContext(ctx, message[:])
	}
	return w.ctx.Err() == nil
}

func (w *watcher) stop() {
	w.cancel()
	<-w.done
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
			if err := p.device.filter(p.gate.FD()); err != nil {
				return fmt.Errorf("attach the poll gate (kernel_gate: false does without): %w", err)
			}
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

// neighbours lists the addresses of the interfaces that are up, but for one.
func neighbours(nl *netlink.Handle, except int) ([]netip.Prefix, error) {
	links, linkErr := dump(nl.LinkList)
	addrs, addrErr := dump(func() ([]netlink.Addr, error) { return nl.AddrList(nil, netlink.FAMILY_ALL) })
	if err := errors.Join(linkErr, addrErr); err != nil {
		return nil, err
	}
	up := make(map[int]bool)
	for _, l := range links {
		up[l.Attrs().Index] = l.Attrs().Flags&net.FlagUp != 0
	}
	prefixes := []netip.Prefix{}
	for _, a := range addrs {
		if addr, ok := netip.AddrFromSlice(a.IP); ok && up[a.LinkIndex] && a.LinkIndex != except {
			ones, _ := a.Mask.Size()
			prefixes = append(prefixes, netip.PrefixFrom(addr.Unmap(), ones))
		}
	}
	return prefixes, nil
}

// Link implements packet.Port.
func (p *Port) Link() packet.Link { return p.way.Load().Link }

// PathMTU implements packet.Port. A connected socket, which sends nothing, knows
// the route's MTU and what routers have reported since.
func (p *Port) PathMTU(addr netip.Addr) int {
	w := p.way.Load()
	family, level, option := unix.AF_INET6, unix.IPPROTO_IPV6, unix.IPV6_MTU
	var to unix.Sockaddr = &unix.SockaddrInet6{Addr: addr.As16()}
	if addr.Unmap().Is4() {
		family, level, option = unix.AF_INET, unix.IPPROTO_IP, unix.IP_MTU
		to = &unix.SockaddrInet4{Addr: addr.As4()}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return w.MTU
	}
	defer unix.Close(fd)
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, w.index) != nil || unix.Connect(fd, to) != nil {
		return w.MTU
	}
	mtu, err := unix.GetsockoptInt(fd, level, option)
	if err != nil {
		return w.MTU
	}
	return min(mtu, w.MTU)
}
