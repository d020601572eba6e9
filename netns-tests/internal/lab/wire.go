package lab

import (
	"fmt"
	"net"
	"strings"

	"github.com/vishvananda/netlink"
)

// Wire counts frames on a host's cable, Ethernet headers included. What the
// host sent is counted before any loss, and what it received after.
type Wire struct {
	SentPackets, SentBytes         uint64
	ReceivedPackets, ReceivedBytes uint64
}

// Wire returns the counts since the host was plugged in.
func (h *Host) Wire() Wire {
	h.net.t.Helper()
	port := h.net.Air.attributes(h.Name).Statistics
	return Wire{port.RxPackets, port.RxBytes, port.TxPackets, port.TxBytes}
}

// Since returns what was counted after an earlier reading.
func (w Wire) Since(earlier Wire) Wire {
	return Wire{
		w.SentPackets - earlier.SentPackets, w.SentBytes - earlier.SentBytes,
		w.ReceivedPackets - earlier.ReceivedPackets, w.ReceivedBytes - earlier.ReceivedBytes,
	}
}

// Fragments returns the number of IP fragments that the host has sent.
func (h *Host) Fragments() uint64 {
	h.net.t.Helper()
	packets, _ := h.net.Air.Counter("count_"+h.Name, "fragments")
	return packets
}

// Counter reads a named counter in one of the host's nftables netdev tables.
func (h *Host) Counter(table, name string) (packets, bytes uint64) {
	h.net.t.Helper()
	_, rest, _ := strings.Cut(h.Run("nft", "list", "counter", "netdev", table, name), "packets")
	_, err := fmt.Sscanf(rest, "%d bytes %d", &packets, &bytes)
	h.net.check(err, "read the counter "+name)
	return packets, bytes
}

func (h *Host) countFragments() {
	h.net.t.Helper()
	const count = " counter name fragments\n"
	h.net.Air.Run("nft", fmt.Sprintf(`table netdev count_%[1]s {
		counter fragments { }
		chain sent {
			type filter hook ingress device %[1]q priority -10
			%s
		}
	}`, h.Name, strings.Join(fragmentMatches, count)+count))
}

func (h *Host) running(device string) bool {
	h.net.t.Helper()
	return h.attributes(device).Flags&net.FlagRunning != 0
}

func (h *Host) attributes(device string) *netlink.LinkAttrs {
	h.net.t.Helper()
	var link netlink.Link
	h.Do(func() (err error) {
		link, err = netlink.LinkByName(device)
		return err
	})
	return link.Attrs()
}
