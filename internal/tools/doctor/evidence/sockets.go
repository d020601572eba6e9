package evidence

import (
	"encoding/binary"
	"fmt"
	"os"
	"slices"

	"github.com/prometheus/procfs"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

type localPort struct {
	protocol byte
	port     uint16
}

// A socketRow is a socket of this network namespace.
type socketRow struct {
	localPort
	inode  uint64
	queued int // the memory of packets that it has sent, and that have not left the host
}

// readSockets lists them from /proc, which unlike sock_diag every kernel has.
func readSockets(protocol byte) (rows []socketRow) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return nil
	}
	// A table that cannot be read, as without IPv6, has no sockets.
	var lines procfs.NetUDP
	if protocol == unix.IPPROTO_UDP {
		v4, _ := proc.NetUDP()
		v6, _ := proc.NetUDP6()
		lines = slices.Concat(v4, v6)
	} else {
		v4, _ := proc.NetTCP()  //nolint:staticcheck // see above
		v6, _ := proc.NetTCP6() //nolint:staticcheck // see above
		lines = procfs.NetUDP(slices.Concat(v4, v6))
	}
	for _, l := range lines {
		rows = append(rows, socketRow{localPort{protocol, uint16(l.LocalPort)}, l.Inode, int(l.TxQueue)})
	}
	return rows
}

// socketOwners names the process that holds each socket, by inode, as far as
// this one may look.
func socketOwners() map[uint64]string {
	owners := map[uint64]string{}
	processes, _ := procfs.AllProcs()
	for _, p := range processes {
		name, _ := p.Comm()
		targets, _ := p.FileDescriptorTargets()
		for _, target := range targets {
			var inode uint64
			if _, err := fmt.Sscanf(target, "socket:[%d]", &inode); err == nil {
				owners[inode] = fmt.Sprintf("%s, pid %d", name, p.PID)
			}
		}
	}
	return owners
}

// A diagRequest is the kernel's inet_diag_req_v2.
type diagRequest [56]byte

func (r *diagRequest) Len() int          { return len(r) }
func (r *diagRequest) Serialize() []byte { return r[:] }

// sendBuffers returns a function that gives the size of a UDP socket's send
// buffer, by inode. Without sock_diag that is the host's default.
func sendBuffers() func(inode uint64) int {
	const (
		memoryInfo              = 7 // INET_DIAG_SKMEMINFO
		inodeAt, messageLength  = 68, 72
		sendBufferAt, allStates = 4 * unix.SK_MEMINFO_SNDBUF, 0xff
	)
	sizes := map[uint64]int{}
	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		request := nl.NewNetlinkRequest(nl.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP)
		request.AddData(&diagRequest{family, unix.IPPROTO_UDP, 1 << (memoryInfo - 1), 0, allStates, allStates, allStates, allStates})
		messages, _ := request.Execute(unix.NETLINK_INET_DIAG, nl.SOCK_DIAG_BY_FAMILY)
		for _, m := range messages {
			attributes, _ := nl.ParseRouteAttr(m[min(messageLength, len(m)):])
			for _, a := range attributes {
				if a.Attr.Type == memoryInfo && len(a.Value) >= sendBufferAt+4 {
					sizes[uint64(binary.NativeEndian.Uint32(m[inodeAt:]))] = int(binary.NativeEndian.Uint32(a.Value[sendBufferAt:]))
				}
			}
		}
	}
	standard := 212992
	if text, err := os.ReadFile("/proc/sys/net/core/wmem_default"); err == nil {
		_, _ = fmt.Sscan(string(text), &standard)
	}
	return func(inode uint64) int {
		if size, ok := sizes[inode]; ok {
			return size
		}
		return standard
	}
}
