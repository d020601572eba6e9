package relay

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

const (
	sendBatch  = 64
	maxPacket  = ipv6Header + maxIP
	batchBytes = 128<<10 + maxPacket
)

// A sendSocket is the socket toward one destination. Each has its own, so that
// what waits for a dead one's link address takes no room from the others.
type sendSocket struct {
	to    netip.AddrPort
	scope uint32
	fd    int
	port  uint16 // its own
	queue []mmsghdr
	full  bool // the last Flush found no room
}

func newSendSocket(to netip.AddrPort) (*sendSocket, error) {
	scope, err := scopeOf(to.Addr())
	if err != nil {
		return nil, err
	}
	anywhere := netip.IPv6Unspecified()
	if to.Addr().Is4() {
		anywhere = netip.IPv4Unspecified()
	}
	fd, port, err := bound(netip.AddrPortFrom(anywhere, 0), 0)
	if err != nil {
		return nil, err
	}
	// Twice the usual buffer outlasts the kernel's queue for a neighbour that
	// does not answer. Replies are not read, so they need none. The relay works
	// without either setting.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 208<<10)
	_ = refuseInput(fd)
	return &sendSocket{
		to:    netip.AddrPortFrom(to.Addr().WithZone(""), to.Port()),
		scope: scope, fd: fd, port: port, queue: make([]mmsghdr, 0, sendBatch),
	}, nil
}

// An outbox owns the memory of the batch, which the sockets' queues point into.
type outbox struct {
	space   []byte // its length is what is in use
	names   [sendBatch]rawAddr
	vectors [sendBatch]unix.Iovec
	queued  int
}

func (out *outbox) init() { out.space = make([]byte, 0, batchBytes) }

// Buffer implements packet.Port.
func (p *Port) Buffer() []byte {
	used := len(p.out.space)
	if p.out.queued == sendBatch || used+maxPacket > batchBytes {
		return nil
	}
	return p.out.space[used : used : used+maxPacket]
}

// Queue implements packet.Port. It takes whole packets of any size, not
// fragments, and the kernel fragments what it must.
func (p *Port) Queue(ip []byte, _ packet.Hop) {
	dst, payload, ok := unwrap(ip)
	o, out := p.socketFor(dst), &p.out
	if !ok || o == nil {
		p.stats.SendErrors++
		return
	}
	name, vector := &out.names[out.queued], &out.vectors[out.queued]
	name.set(dst, o.scope)
	*vector = unix.Iovec{}
	if len(payload) > 0 {
		vector.Base = &payload[0]
		vector.SetLen(len(payload))
	}
	o.queue = append(o.queue, header(name, vector))
	out.space = out.space[:len(out.space)+len(ip)]
	out.queued++
}

// socketFor returns the destination's socket. A multicast group's socket also
// takes the unicast copies that are sent in its place.
func (p *Port) socketFor(dst netip.AddrPort) (found *sendSocket) {
	for _, o := range p.sockets {
		if o.to == dst {
			return o
		}
		if o.to.Addr().IsMulticast() && o.to.Addr().Is4() == dst.Addr().Is4() {
			found = o
		}
	}
	return found
}

// Flush implements packet.Port.
func (p *Port) Flush() (done bool) {
	done = true
	for _, o := range p.sockets {
		p.stats.SendErrors += o.flush()
		done = done && !o.full
	}
	if done {
		p.out.space, p.out.queued = p.out.space[:0], 0
	}
	return done
}

func (o *sendSocket) flush() (refused uint64) {
	rest := o.queue
	for o.full = false; len(rest) > 0 && !o.full; {
		switch n, errno := mmsg(unix.SYS_SENDMMSG, o.fd, rest); errno {
		case 0, unix.EINTR:
			rest = rest[n:]
		case unix.EAGAIN:
			o.full = true
		default:
			rest = rest[1:]
			refused++
		}
	}
	o.queue = o.queue[:copy(o.queue, rest)]
	return refused
}

// Backlog implements packet.Port.
func (p *Port) Backlog() (bytes int) {
	for _, o := range p.sockets {
		if n, err := unix.IoctlGetUint32(o.fd, unix.SIOCOUTQ); err == nil {
			bytes += int(n)
		}
	}
	return bytes
}
