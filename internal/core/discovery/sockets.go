package discovery

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/prometheus/procfs"
)

// A socketList holds where other processes of this host receive UDP.
type socketList map[netip.AddrPort]bool

// readSockets lists this network namespace's unconnected sockets, without the
// daemon's own: an announcement to a relay would be passed on. What cannot be
// read, such as the table of a kernel without IPv6, is left out.
func readSockets() socketList {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return socketList{}
	}
	var own []string
	if self, err := proc.Self(); err == nil {
		own, _ = self.FileDescriptorTargets()
	}
	v4, _ := proc.NetUDP()
	v6, _ := proc.NetUDP6()
	list := socketList{}
	for _, s := range slices.Concat(v4, v6) {
		if s.RemPort == 0 && !slices.Contains(own, fmt.Sprintf("socket:[%d]", s.Inode)) {
			list[netip.AddrPortFrom(toAddr(s.LocalAddr), uint16(s.LocalPort))] = true
		}
	}
	return list
}

// reads reports whether a datagram to this address would find a socket.
func (s socketList) reads(to netip.AddrPort) bool {
	return s[to] || s[netip.AddrPortFrom(netip.IPv6Unspecified(), to.Port())] ||
		to.Addr().Is4() && s[netip.AddrPortFrom(netip.IPv4Unspecified(), to.Port())]
}

// domains returns those in which multicast discovery is being received.
func (s socketList) domains() (list []int) {
	for socket := range s {
		if domain, offset, ok := splitPort(socket.Port()); ok && offset == 0 && socket.Port() < ephemeralPorts {
			list = addDomain(list, domain)
		}
	}
	return list
}

// participants returns the discovery ports of the participants at addr.
//
// Nearly every port fits the mapping somehow, and a lidar's driver or an
// autopilot must not be sent RTPS. So a port counts only if its domain is in
// use, if the data port after it is bound too, and if it is near the others,
// since participants take the lowest free index.
func (s socketList) participants(addr netip.Addr, domains []int) (ports []uint16) {
	domains = slices.Clone(domains)
	for _, domain := range s.domains() {
		domains = addDomain(domains, domain)
	}
	for _, domain := range domains {
		for index, reach := 0, guessedIndices; index <= maxIndex && index < reach; index++ {
			port := mappedPort(domain, unicastOffset+2*index)
			if port != 0 && s.reads(netip.AddrPortFrom(addr, port)) && s.reads(netip.AddrPortFrom(addr, port+1)) {
				ports, reach = append(ports, port), index+1+guessedIndices
			}
		}
	}
	return ports
}
