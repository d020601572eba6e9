package follow

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

const (
	// reopenAfter is the least time between attempts to open a socket.
	reopenAfter = time.Second
	// remembered is how many probes may await their answers.
	remembered = 4096
)

// A pinger is the echoer that uses ICMP and ICMPv6. The kernel stamps answers
// as they arrive, so they can lie in the socket until the next tick.
type pinger struct {
	iface    string
	log      *slog.Logger
	template echo
	sent     []asked     // by sequence number
	families [2]struct { // IPv4, IPv6
		socket *echoSocket
		retry  time.Duration
	}
	groups      *groupSocket
	groupsRetry time.Duration
	warned      bool
}

type asked struct {
	probe
	seq  uint16
	left time.Duration
}

func newPinger(iface string, log *slog.Logger) *pinger {
	return &pinger{iface: iface, log: log, template: echo{id: uint16(rand.Uint32()), secret: rand.Uint32()}}
}

func (p *pinger) send(q probe) {
	f, header := &p.families[0], ipv4Header
	if q.to.Is6() {
		f, header = &p.families[1], ipv6Header
	}
	if f.socket == nil {
		if q.stamp < f.retry {
			return
		}
		f.retry = q.stamp + reopenAfter
		var err error
		if f.socket, err = openEchoSocket(p.iface, q.to.Is6(), p.template.id); err != nil {
			if !p.warned {
				p.log.Warn("cannot probe the link; following it by backpressure and ACKNACK alone", "interface", p.iface, "error", err)
			}
			p.warned = true
			return
		}
	}
	if p.sent == nil {
		p.sent = make([]asked, remembered)
	}
	p.template.seq++
	p.template.stamped = q.stamped
	p.sent[p.template.seq%remembered] = asked{q, p.template.seq, packet.Now()}
	length := max(q.size-header, echoLength)
	if q.group.IsValid() {
		p.sendAsGroup(q, length)
	} else if gone(f.socket.send(q.to, p.template, length)) {
		f.socket.close()
		f.socket = nil
	}
}

// sendAsGroup does what it can: a group without answers is paced by its readers' paths.
func (p *pinger) sendAsGroup(q probe, length int) {
	if p.groups == nil && q.stamp >= p.groupsRetry {
		p.groupsRetry = q.stamp + reopenAfter
		p.groups, _ = openGroupSocket(p.iface)
	}
	if p.groups != nil && gone(p.groups.send(q.group, q.to, p.template, length)) {
		p.groups.close()
		p.groups = nil
	}
}

// gone reports whether an error may mean that the interface was made anew, and
// the socket is bound to the old one. Any other is one more lost probe.
func gone(err error) bool {
	return errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENXIO) || errors.Is(err, unix.ENETUNREACH)
}

func (p *pinger) receive() (answer, bool) {
	for _, f := range p.families {
		if f.socket == nil {
			continue
		}
		message, from, age, ok := f.socket.receive()
		if !ok {
			continue
		}
		e, ok := parseReply(message, from.Is6())
		q := p.sent[e.seq%remembered]
		if !ok || e.secret != p.template.secret || q.seq != e.seq || q.to != from || q.stamped != e.stamped {
			return answer{}, true // from no path
		}
		return answer{q.probe, packet.Now() - age - q.left, e.there}, true
	}
	return answer{}, false
}

func (p *pinger) close() {
	if p.groups != nil {
		p.groups.close()
		p.groups = nil
	}
	for i := range p.families {
		if f := &p.families[i]; f.socket != nil {
			f.socket.close()
			f.socket = nil
		}
	}
}
