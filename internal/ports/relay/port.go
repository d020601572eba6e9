package relay

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/sockopt"
	"github.com/shaperd/shaperd/internal/ports/waiter"
)

// Options say where a relay listens and sends.
type Options struct {
	Listen netip.AddrPort
	To     []netip.AddrPort
	Log    *slog.Logger
}

// A Port is a relay. It implements packet.Port.
type Port struct {
	log      *slog.Logger
	fd       int // the listening socket
	addr     netip.AddrPort
	sockets  []*sendSocket
	gate     *gate // nil without the privilege
	waiter   *waiter.Waiter
	in       inbox
	out      outbox
	loops    loopGuard
	released bool

	stats     packet.Stats
	overflows uint32 // the socket's count, when Stats last read it
}

var _ packet.Port = (*Port)(nil)

// Open starts listening. It attaches the poll gate if the process may load it.
func Open(opts Options) (_ *Port, err error) {
	p := &Port{log: opts.Log, fd: -1}
	if p.log == nil {
		p.log = slog.New(slog.DiscardHandler)
	}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("relay on %s: %w", opts.Listen, err), p.Close(false))
		}
	}()
	if len(opts.To) == 0 {
		return nil, errors.New("it has no destination")
	}
	if p.fd, p.addr, err = listen(unmap(opts.Listen)); err != nil {
		return nil, err
	}
	for _, to := range opts.To {
		if err := p.addSocket(unmap(to)); err != nil {
			return nil, fmt.Errorf("destination %s: %w", to, err)
		}
	}
	if p.waiter, err = waiter.New(); err != nil {
		return nil, err
	}
	p.in.init()
	p.out.init()
	var why error
	if p.gate, why = attachGate(p.fd, p.sockets); why != nil {
		p.log.Debug("relay filters polled topics in userspace", "listen", p.addr, "why", why)
	}
	return p, nil
}

func (p *Port) addSocket(to netip.AddrPort) error {
	bare := netip.AddrPortFrom(to.Addr().WithZone(""), to.Port())
	switch {
	case !to.IsValid() || to.Port() == 0 || to.Addr().IsUnspecified():
		return errors.New("needs an address and a port")
	case to == p.addr:
		return errors.New("is the relay's own address")
	case slices.ContainsFunc(p.sockets, func(o *sendSocket) bool { return o.to == bare }):
		return errors.New("is listed twice")
	}
	o, err := newSendSocket(to)
	if err == nil {
		p.sockets = append(p.sockets, o)
	}
	return err
}

// Addr returns the address that the relay listens on.
func (p *Port) Addr() netip.AddrPort { return p.addr }

// Wait implements packet.Port.
func (p *Port) Wait(deadline time.Duration) {
	if p.in.pending() {
		return
	}
	p.waiter.Watch(p.fd, unix.POLLIN)
	for _, o := range p.sockets {
		if o.full {
			p.waiter.Watch(o.fd, unix.POLLOUT)
		}
	}
	p.waiter.Wait(deadline)
}

// Nap implements packet.Port.
func (p *Port) Nap(deadline time.Duration) { p.waiter.Wait(deadline) }

// Wake implements packet.Port.
func (p *Port) Wake() { p.waiter.Wake() }

// Renew takes datagrams again after Release. A relay has no lease to lapse.
func (p *Port) Renew(time.Duration) (lapsed bool) {
	if p.released {
		p.released = false
		if p.gate == nil || p.gate.attach(p.fd) != nil {
			_ = unix.SetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_DETACH_FILTER, 0) // fails only with no filter
		}
	}
	return false
}

// Release refuses further datagrams, so that reading the rest comes to an end.
func (p *Port) Release() { p.released = refuseInput(p.fd) == nil }

// Link implements packet.Port. The links are whichever the routes choose, so
// PathMTU sets the size and Ethernet headers are assumed.
func (p *Port) Link() packet.Link {
	return packet.Link{Up: true, MTU: maxIP, Overhead: 14, Hook: "relay"}
}

// PathMTU implements packet.Port.
func (p *Port) PathMTU(addr netip.Addr) int {
	var scope uint32
	for _, o := range p.sockets {
		if o.to.Addr() == addr.WithZone("") {
			scope = o.scope
		}
	}
	if mtu, ok := sockopt.PathMTU(addr, scope, 0); ok {
		return min(mtu, maxIP)
	}
	return fallbackMTU
}

// Ledger returns nil: readers answer the writer, not the relay.
func (p *Port) Ledger() packet.Ledger { return nil }

// Gate implements packet.Port.
func (p *Port) Gate() packet.Gate {
	if p.gate == nil {
		return nil
	}
	return p.gate
}

// Stats implements packet.Port.
func (p *Port) Stats() packet.Stats {
	// The socket counts the gate's drops among its own. Reading it first can
	// only put the difference too low, which the next call makes up.
	drops, err := socketDrops(p.fd)
	if p.gate != nil {
		p.stats.GatePackets, p.stats.GateBytes = p.gate.kernel.Dropped()
	}
	if more := int32(drops - uint32(p.stats.GatePackets) - p.overflows); err == nil && more > 0 {
		p.overflows += uint32(more)
		p.stats.ReadDrops += uint64(more)
	}
	return p.stats
}

// Close implements packet.Port. A relay leaves nothing behind.
func (p *Port) Close(bool) error {
	var errs []error
	if p.fd >= 0 {
		errs = append(errs, unix.Close(p.fd))
		p.fd = -1
	}
	closeSockets(p.sockets)
	if p.gate != nil {
		errs = append(errs, p.gate.kernel.Close())
		p.gate = nil
	}
	if p.waiter != nil {
		errs = append(errs, p.waiter.Close())
	}
	return errors.Join(errs...)
}

// SetTo replaces the destinations, and keeps the sockets of those that stay.
// On an error nothing changes.
func (p *Port) SetTo(to []netip.AddrPort) error {
	old := p.sockets
	p.sockets = nil
	for _, addr := range to {
		if err := p.addSocket(unmap(addr)); err != nil {
			closeSockets(p.sockets)
			p.sockets = old
			return fmt.Errorf("relay on %s: destination %s: %w", p.addr, addr, err)
		}
	}
	for i, o := range p.sockets {
		if j := slices.IndexFunc(old, func(was *sendSocket) bool { return was.to == o.to && was.scope == o.scope }); j >= 0 {
			p.sockets[i], old[j] = old[j], o
		}
	}
	for _, o := range old {
		p.stats.SendErrors += uint64(len(o.queue))
	}
	closeSockets(old)
	p.in.nextSocket = 0
	if p.gate != nil {
		p.gate.retarget(p.sockets)
	}
	return nil
}

// closeSockets ignores errors: nothing is lost by a failure to close a UDP socket.
func closeSockets(sockets []*sendSocket) {
	for _, o := range sockets {
		if o.fd >= 0 {
			_ = unix.Close(o.fd)
			o.fd = -1
		}
	}
}
