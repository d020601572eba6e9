package follow

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// reopenAfter is the least time between attempts to open a socket.
const reopenAfter = time.Second

// A pinger is the echoer that uses ICMP and ICMPv6. The kernel stamps answers
// as they arrive, so they can lie in the socket until the next tick.
type pinger struct {
	iface    string
	log      *slog.Logger
	template echo
	families [2]struct { // IPv4, IPv6
		socket *echoSocket
		retry  time.Duration
	}
	warned bool
}

func newPinger(iface string, log *slog.Logger) *pinger {
	return &pinger{iface: iface, log: log, template: echo{id: uint16(rand.Uint32()), secret: rand.Uint64()}}
}

func (p *pinger) send(to netip.Addr, stamp time.Duration) {
	f := &p.families[0]
	if to.Is6() {
		f = &p.families[1]
	}
	if f.socket == nil {
		if stamp < f.retry {
			return
		}
		f.retry = stamp + reopenAfter
		var err error
		if f.socket, err = openEchoSocket(p.iface, to.Is6(), p.template.id); err != nil {
			if !p.warned {
				p.log.Warn("cannot probe the link; following it by backpressure and ACKNACK alone", "interface", p.iface, "error", err)
			}
			p.warned = true
			return
		}
	}
	p.template.seq++
	p.template.stamp = stamp
	// Any other failure is one more lost probe. These may mean that the
	// interface was made anew, and the socket is bound to the old one.
	err := f.socket.send(to, p.template)
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENXIO) || errors.Is(err, unix.ENETUNREACH) {
		f.socket.close()
		f.socket = nil
	}
}

func (p *pinger) receive() (from netip.Addr, stamp, rtt time.Duration, ok bool) {
	for _, f := range p.families {
		if f.socket == nil {
			continue
		}
		message, from, age, ok := f.socket.receive()
		if !ok {
			continue
		}
		e, ok := parseReply(message, from.Is6())
		if !ok || e.secret != p.template.secret {
			return netip.Addr{}, 0, 0, true // from no path
		}
		return from, e.stamp, packet.Now() - age - e.left, true
	}
	return netip.Addr{}, 0, 0, false
}

func (p *pinger) close() {
	for i := range p.families {
		if f := &p.families[i]; f.socket != nil {
			f.socket.close()
			f.socket = nil
		}
	}
}
