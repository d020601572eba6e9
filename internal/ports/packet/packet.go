// Package packet is what the pipeline and its ways in and out, uplinks and
// relays, agree on. Every time in it is a reading of Now.
package packet

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// A Hop is how a packet crosses the link. It is taken from a packet on its way
// in and given to what is sent in its place.
type Hop struct {
	Peer, Local    [6]byte // link addresses; zero on a link that has none
	Mark, Priority uint32  // as the sender's socket or the firewall set them
}

// A Frame is one IPv4 or IPv6 packet, or a fragment of one.
type Frame struct {
	// IP starts at the IP header. It is shorter than that header says if the
	// poll gate trimmed it. Its UDP checksum means nothing.
	IP  []byte
	Hop Hop
	// Inbound marks a copy of a packet that this host received.
	Inbound bool
}

// Link describes the way out as it now is.
type Link struct {
	Up       bool
	MTU      int    // of IP packets
	Overhead int    // bytes of link header on each packet
	Hook     string // "tcx", "clsact", "mirred" or "relay"; empty while not attached
	// Neighbours are the subnets of this host's other interfaces that are up,
	// each with this host's own address in it.
	Neighbours []netip.Prefix
}

// A Port is a way in and out. Link, PathMTU and Wake may be called from any
// goroutine; the rest belongs to the pipeline's.
type Port interface {
	// Read returns the next frame without waiting. The frame is read-only, and
	// valid until the next call.
	Read() (Frame, bool)
	// Buffer returns empty space for one packet of up to 65,575 bytes, or nil
	// if the batch is full and has to be flushed first.
	Buffer() []byte
	// Queue adds a packet, built at the start of the last Buffer, to the batch.
	Queue(ip []byte, hop Hop)
	// Flush sends the batch. What the kernel has no room for stays in it, and
	// then done is false. What the kernel refuses is counted in Stats.
	Flush() (done bool)
	// Backlog returns about how many bytes were sent and are still in this
	// host's queues.
	Backlog() int
	// Wait returns when there is a frame to read, when an unfinished Flush can
	// go on, after Wake, or at the deadline. It may return early.
	Wait(deadline time.Duration)
	// Nap is Wait, but lets frames gather.
	Nap(deadline time.Duration)
	Wake()
	// Renew keeps traffic diverted for 700 ms from now, and is to be called
	// every RenewEvery. It reports whether the last renewal had run out, so
	// that packets may have gone by unshaped. Calls in between are cheap.
	Renew(now time.Duration) (lapsed bool)
	// Release stops diverting at once. What was diverted can still be read.
	Release()
	Link() Link
	// PathMTU returns the largest IP packet that the route to addr carries.
	// It asks the kernel, so callers remember the answer.
	PathMTU(addr netip.Addr) int
	// Ledger is nil on a port that sees no replies from readers.
	Ledger() Ledger
	// Gate is nil on a port that cannot filter in the kernel.
	Gate() Gate
	Stats() Stats
	// Close undoes every change to the host. With guard set, it leaves the
	// ledger and the filter that enforces it, as a crash would.
	Close(guard bool) error
}

// RenewEvery is how often the pipeline calls Port.Renew.
const RenewEvery = 200 * time.Millisecond

// DozeTime is how often an idle daemon wakes. Its pipeline then renews as of
// RenewEvery ahead, which still lets traffic by within a second of its death.
const DozeTime = 500 * time.Millisecond

// Stats counts what a port lost or spared the pipeline.
type Stats struct {
	ReadDrops  uint64 // frames lost because the pipeline fell behind
	SendErrors uint64 // packets that the kernel refused
	GuardDrops uint64 // datagrams kept from a reader that held a recut sample
	// What the poll gate kept from userspace. A trimmed packet counts for the
	// bytes that it lost.
	GatePackets, GateBytes uint64
}

// A Cut records the fragment size that a reliable sample left with.
type Cut struct {
	Writer rtps.GUID
	Seq    int64
	Size   uint16 // what readers see
	// WriterSize is what the writer counts in; 0 if it sent the sample whole.
	WriterSize uint16
	// WriterFragments is how many of those the sample has, so that a translated
	// request names none beyond; 0 if not known, or too many.
	WriterFragments uint16
}

// A Ledger holds cuts where they outlive the process. The ingress hook
// translates NACK_FRAG by it, and the guard enforces it while the daemon is down.
type Ledger interface {
	// Record adds or replaces a cut. It fails if the ledger is full.
	Record(Cut) error
	Forget(writer rtps.GUID, seq int64)
	// Inherited returns the cuts that an earlier process left. They stay
	// recorded until they are forgotten.
	Inherited() []Cut
}

// A Gate keeps unpolled payload in the kernel.
type Gate interface {
	// Shut blocks the writer's samples numbered from and up, on their way to
	// dest, until the given time. It fails if the gate's table is full.
	Shut(writer rtps.GUID, dest netip.Addr, from int64, until time.Duration) error
	Open(writer rtps.GUID, dest netip.Addr)
}
