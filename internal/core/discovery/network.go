package discovery

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/sockopt"
)

// A network is the host as one round sees it.
type network interface {
	route(netip.Addr) (route, bool)
	// origin returns the source that a datagram had before address translation.
	origin(src, dst netip.AddrPort) netip.AddrPort
	sockets() socketList
	// send may lose the datagram.
	send(payload []byte, to netip.AddrPort, via route)
	// receive passes on the datagrams that are waiting. The payload is borrowed.
	receive(func(src netip.AddrPort, payload []byte))
	// overhear does the same for the SPDP that this host has sent since the first call.
	overhear(func(dst netip.AddrPort, payload []byte))
	close()
}

// A route is the way to a host or a group.
type route struct {
	reply  netip.AddrPort // where it can reach our socket
	index  int            // of the interface
	own    bool           // it is this host
	shaped bool
}

const (
	receiveBuffer  = 4 << 20 // a node sends its whole history at once
	receivesInTick = 1024    // so that a flood cannot keep a round from its other work
)

// hostNetwork is the real network. Its socket is polled at each tick of the
// round, so it needs no goroutine.
type hostNetwork struct {
	*routing
	fd     int
	tap    int  // -1 unless it is open
	tapped bool // opening it has been tried
	family int
	port   uint16
	buffer [1 << 16]byte
}

func openNetwork(interfaces []string) (network, error) {
	const kind = unix.SOCK_DGRAM | unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC
	n := &hostNetwork{routing: newRouting(interfaces), family: unix.AF_INET6, tap: -1}
	var err error
	if n.fd, err = unix.Socket(n.family, kind, 0); err != nil {
		n.family = unix.AF_INET
		if n.fd, err = unix.Socket(n.family, kind, 0); err != nil {
			return nil, fmt.Errorf("open a UDP socket: %w", err)
		}
	}
	if err := n.bind(); err != nil {
		n.close()
		return nil, fmt.Errorf("bind a UDP port from %d to %d: %w", firstAskPort, lastAskPort, err)
	}
	// A smaller buffer only means more requests.
	sockopt.GrowReceiveBuffer(n.fd, receiveBuffer)
	sockopt.OutlastDeadNeighbours(n.fd)
	return n, nil
}

func (n *hostNetwork) bind() (err error) {
	wildcard := netip.IPv4Unspecified()
	if n.family == unix.AF_INET6 {
		wildcard = netip.IPv6Unspecified()
		if err := unix.SetsockoptInt(n.fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0); err != nil {
			return err
		}
	}
	for n.port = firstAskPort; n.port <= lastAskPort; n.port++ {
		if err = unix.Bind(n.fd, n.sockaddr(netip.AddrPortFrom(wildcard, n.port), 0)); !errors.Is(err, unix.EADDRINUSE) {
			break
		}
	}
	return err
}

func (n *hostNetwork) sockaddr(a netip.AddrPort, index int) unix.Sockaddr {
	if n.family == unix.AF_INET && a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	// The kernel reads the zone only of an address that needs one.
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port()), ZoneId: uint32(index)}
}

func (n *hostNetwork) route(addr netip.Addr) (route, bool) {
	via, ok := n.find(addr)
	via.reply = netip.AddrPortFrom(via.reply.Addr(), n.port)
	return via, ok
}

func (n *hostNetwork) send(payload []byte, to netip.AddrPort, via route) {
	// A group has no route of its own to say which interface is meant.
	var control []byte
	switch {
	case !to.Addr().IsMulticast():
	case to.Addr().Is4():
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(via.index), Spec_dst: via.reply.Addr().As4()})
	default:
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(via.index), Addr: via.reply.Addr().As16()})
	}
	_ = unix.Sendmsg(n.fd, payload, control, n.sockaddr(to, via.index), 0)
}

func (n *hostNetwork) receive(take func(src netip.AddrPort, payload []byte)) {
	for range receivesInTick {
		size, from, err := unix.Recvfrom(n.fd, n.buffer[:], 0)
		if err != nil {
			return
		}
		switch from := from.(type) {
		case *unix.SockaddrInet4:
			take(netip.AddrPortFrom(netip.AddrFrom4(from.Addr), uint16(from.Port)), n.buffer[:size])
		case *unix.SockaddrInet6:
			take(netip.AddrPortFrom(netip.AddrFrom16(from.Addr).Unmap(), uint16(from.Port)), n.buffer[:size])
		}
	}
}

func (n *hostNetwork) overhear(take func(dst netip.AddrPort, payload []byte)) {
	if !n.tapped {
		n.tapped = true
		n.tap, _ = openTap() // without the privilege there is nothing to hear
	}
	for i := 0; n.tap >= 0 && i < receivesInTick; i++ {
		size, err := unix.Read(n.tap, n.buffer[:])
		if err != nil {
			return
		}
		if dst, payload, ok := udpIn(n.buffer[:size]); ok {
			take(dst, payload)
		}
	}
}

func (n *hostNetwork) close() {
	if _ = unix.Close(n.fd); n.tap >= 0 {
		_ = unix.Close(n.tap)
	}
}
