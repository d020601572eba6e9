package neighbour

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The limit is read and set by netlink, which needs only CAP_NET_ADMIN. The
// sysctl is read-only in a container, and under ProtectKernelTunables.

// From linux/neighbour.h.
const (
	ndtaName           = 1
	ndtaParms          = 6
	ndtpaIfindex       = 1
	ndtpaQueueLenBytes = 16
	sizeofNdtmsg       = 4
)

// A family is a protocol's neighbour table.
type family struct {
	number      uint8
	name, table string
}

var families = [...]family{{unix.AF_INET, "ipv4", "arp_cache"}, {unix.AF_INET6, "ipv6", "ndisc_cache"}}

// errNoTable means that the interface has gone, or lacks the protocol.
var errNoTable = errors.New("the interface has no neighbour table")

// Len and Serialize make a family the ndtmsg that opens a request.
func (f family) Len() int          { return sizeofNdtmsg }
func (f family) Serialize() []byte { return []byte{f.number, 0, 0, 0} }

// queueLimit returns an interface's unres_qlen_bytes, and what a new one would get.
func (f family) queueLimit(index int) (limit, usual int, err error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETNEIGHTBL, unix.NLM_F_DUMP)
	request.AddData(f)
	messages, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGHTBL)
	if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) {
		return 0, 0, fmt.Errorf("read unres_qlen_bytes: %w", err)
	}
	err = errNoTable
	for _, m := range messages {
		if len(m) < sizeofNdtmsg || m[0] != f.number {
			continue
		}
		parms := attribute(m[sizeofNdtmsg:], ndtaParms)
		switch bytes := number(attribute(parms, ndtpaQueueLenBytes)); number(attribute(parms, ndtpaIfindex)) {
		case 0:
			usual = bytes
		case index:
			limit, err = bytes, nil
		}
	}
	return limit, usual, err
}

func (f family) setQueueLimit(index, limit int) error {
	parms := nl.NewRtAttr(ndtaParms, nil)
	parms.AddRtAttr(ndtpaIfindex, nl.Uint32Attr(uint32(index)))
	parms.AddRtAttr(ndtpaQueueLenBytes, nl.Uint32Attr(uint32(limit)))
	request := nl.NewNetlinkRequest(unix.RTM_SETNEIGHTBL, unix.NLM_F_ACK)
	request.AddData(f)
	request.AddData(nl.NewRtAttr(ndtaName, nl.ZeroTerminated(f.table)))
	request.AddData(parms)
	if _, err := request.Execute(unix.NETLINK_ROUTE, 0); err != nil {
		return fmt.Errorf("set unres_qlen_bytes: %w", err)
	}
	return nil
}

func attribute(attributes []byte, kind uint16) []byte {
	all, _ := nl.ParseRouteAttr(attributes) // what does not parse is absent
	for _, a := range all {
		if a.Attr.Type&nl.NLA_TYPE_MASK == kind {
			return a.Value
		}
	}
	return nil
}

func number(value []byte) int {
	if len(value) != 4 {
		return 0
	}
	return int(binary.NativeEndian.Uint32(value))
}
