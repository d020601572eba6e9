package config

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// parsePrefix reads a network. A bare address is a network of one.
func parsePrefix(s string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(s); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()), nil
	}
	p, err := netip.ParsePrefix(s)
	switch {
	case err != nil:
		return p, fmt.Errorf("%s is not an address or a network; write 192.0.2.7, 192.0.2.0/24 or 2001:db8::/32, with no host name, port or zone", quote(s))
	case p.Addr().Is4In6() && p.Bits() >= 96:
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p.Masked(), nil
}

func parseAddrPort(s string) (netip.AddrPort, error) {
	a, err := addrPort(s)
	if err == nil && a.Port() == 0 {
		err = fmt.Errorf("%s needs a port from 1 to 65535", quote(s))
	}
	return a, err
}

// addrPort also reads "localhost:port" and ":port".
func addrPort(s string) (netip.AddrPort, error) {
	full := s
	if port, ok := strings.CutPrefix(strings.ToLower(s), "localhost:"); ok {
		full = "127.0.0.1:" + port
	} else if strings.LastIndexByte(s, ':') == 0 {
		full = "0.0.0.0" + s
	}
	a, err := netip.ParseAddrPort(full)
	if err == nil {
		return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()), checkTyped(s)
	}
	if port, err := strconv.ParseUint(s, 10, 16); err == nil {
		return a, fmt.Errorf("%s is only a port; write 127.0.0.1:%[2]d for this host alone, or 0.0.0.0:%[2]d for every address", quote(s), port)
	}
	return a, fmt.Errorf(`%s is not an IP address and a port; write 192.0.2.7:7500 or "[2001:db8::7]:7500"`, quote(s))
}

// parseTarget reads an address that datagrams are sent to.
func parseTarget(s string) (netip.AddrPort, error) {
	a, err := parseAddrPort(s)
	if err == nil && a.Addr().IsUnspecified() {
		err = fmt.Errorf("%s names no host; write the receiver's address, such as 192.0.2.7:%d", quote(s), a.Port())
	}
	return a, err
}

// parseListen reads the address of an HTTP listener.
func parseListen(s string) (string, error) {
	a, err := addrPort(s)
	return a.String(), err
}
