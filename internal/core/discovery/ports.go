package discovery

import (
	"net/netip"
	"slices"

	"github.com/shaperd/shaperd/rtps"
)

// The standard mapping gives each domain 250 ports: multicast discovery, then
// multicast data, and from the tenth on a pair for each participant's unicast
// discovery and data.
const (
	portBase      = 7400
	domainGain    = 250
	unicastOffset = 10
	maxIndex      = (domainGain-unicastOffset)/2 - 1
	maxDomain     = 232
	// From here on a port may be ephemeral, and fit the mapping by chance.
	ephemeralPorts = 32768
)

// splitPort returns the domain that a port belongs to and its place there.
func splitPort(port uint16) (domain, offset int, ok bool) {
	n := int(port) - portBase
	return n / domainGain, n % domainGain, n >= 0
}

// mappedPort is the inverse of splitPort. It gives 0 if there is no such port.
func mappedPort(domain, offset int) uint16 {
	if domain < 0 || domain > maxDomain || portBase+domain*domainGain+offset > 0xffff {
		return 0
	}
	return uint16(portBase + domain*domainGain + offset)
}

// guessDomain finds the domain of a participant that does not state it. The
// group that it sent its SPDP to is the best evidence: with over 120
// participants on a host, unicast ports run into the next domain's.
func guessDomain(info *rtps.Participant, dst netip.AddrPort, known int) int {
	if known != rtps.UnknownDomain {
		return known
	}
	if domain, offset, ok := splitPort(dst.Port()); ok && offset == 0 && dst.Addr().IsMulticast() {
		return domain
	}
	for _, locator := range slices.Concat(info.MetaMulticast, info.MetaUnicast) {
		domain, offset, ok := splitPort(locator.Port())
		if ok && offset%2 == 0 && (offset == 0) == locator.Addr().IsMulticast() {
			return domain
		}
	}
	return rtps.UnknownDomain
}
