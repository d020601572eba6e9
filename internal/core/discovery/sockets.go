package discovery

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A socketList holds where other processes of this host receive UDP.
type socketList map[netip.AddrPort]bool

// readSockets lists this network namespace's sockets, without the daemon's
// own: a hello to a relay would be passed on.
func readSockets() socketList {
	own := map[string]bool{}
	descriptors, _ := filepath.Glob("/proc/self/fd/*") // the pattern is valid
	for _, name := range descriptors {
		if target, err := os.Readlink(name); err == nil {
			own[target] = true
		}
	}
	list := socketList{}
	for _, name := range [...]string{"/proc/self/net/udp", "/proc/self/net/udp6"} {
		if text, err := os.ReadFile(name); err == nil { // IPv6 may be absent
			list.parse(string(text), own)
		}
	}
	return list
}

// parse adds the unconnected sockets in the text of /proc/net/udp or udp6.
func (s socketList) parse(text string, except map[string]bool) {
	const localField, remoteField, inodeField = 1, 2, 9
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) <= inodeField || !strings.HasSuffix(fields[remoteField], ":0000") || except["socket:["+fields[inodeField]+"]"] {
			continue
		}
		if local, ok := parseSocketAddress(fields[localField]); ok {
			s[local] = true
		}
	}
}

// parseSocketAddress reads an address printed as 32-bit words of this machine.
func parseSocketAddress(text string) (netip.AddrPort, bool) {
	addrText, portText, _ := strings.Cut(text, ":")
	raw, addrErr := hex.DecodeString(addrText)
	port, portErr := strconv.ParseUint(portText, 16, 16)
	for word := raw; len(word) >= 4; word = word[4:] {
		binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
	}
	addr, ok := netip.AddrFromSlice(raw)
	return netip.AddrPortFrom(addr.Unmap(), uint16(port)), ok && addrErr == nil && portErr == nil
}

// reads reports whether a datagram to this address would find a socket.
func (s socketList) reads(to netip.AddrPort) bool {
	return s[to] || s[netip.AddrPortFrom(netip.IPv6Unspecified(), to.Port())] ||
		to.Addr().Is4() && s[netip.AddrPortFrom(netip.IPv4Unspecified(), to.Port())]
}

// participants returns the discovery ports of the participants at addr.
//
// Nearly every port fits the mapping somehow, and a lidar's driver or an
// autopilot must not be sent RTPS. So a port counts only if its domain is in
// use, if the data port after it is bound too, and if it is near the others,
// since participants take the lowest free index.
func (s socketList) participants(addr netip.Addr, domains []int) (ports []uint16) {
	domains = slices.Clone(domains)
	for socket := range s {
		if domain, offset, ok := splitPort(socket.Port()); ok && offset == 0 && socket.Port() < ephemeralPorts {
			domains = addDomain(domains, domain)
		}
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
