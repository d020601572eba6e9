package inspect

import (
	"hash/maphash"
	"net/netip"
	"time"
)

// crossing tallies the packets of a capture that went from one host to another
// and, where the capture tells, went out. Each counts once.
type crossing struct {
	*Tally
	paths         paths
	seed          maphash.Seed
	recent, older map[uint64]struct{} // the latest packets
}

func newCrossing() *crossing {
	return &crossing{Tally: NewTally(), paths: paths{}, seed: maphash.MakeSeed()}
}

func (c *crossing) frame(now time.Duration, ip []byte, at capturePoint, linkHeader int) {
	ends, ok := addresses(ip)
	switch src, dst := ends[0], ends[1]; {
	case !ok || at.loopback || at.inbound || src == dst || src.IsLoopback() || dst.IsLoopback():
	case c.paths.repeats(now, ip, at):
	case at.anyDevice && c.seen(ip, src):
	default:
		c.Add(now, ip, linkHeader)
	}
}

// seen notes a packet, and reports whether it has lately gone by. That is the
// only sign of a bridge or a VLAN where a capture does not name the interfaces.
// A retransmission that is the same to the byte goes too, and is no demand.
func (c *crossing) seen(ip []byte, src netip.Addr) bool {
	// The UDP checksum may be filled in between the two.
	checksum := 40 + 6
	if src.Is4() {
		checksum = 4*int(ip[0]&0xf) + 6
	}
	var h maphash.Hash
	h.SetSeed(c.seed)
	h.Write(ip[:min(checksum, len(ip))])
	h.Write(ip[min(checksum+2, len(ip)):])
	sum := h.Sum64()
	_, recent := c.recent[sum]
	if _, older := c.older[sum]; recent || older {
		return true
	}
	if c.recent == nil || len(c.recent) >= generation {
		c.recent, c.older = map[uint64]struct{}{}, c.recent
	}
	c.recent[sum] = struct{}{}
	return false
}
