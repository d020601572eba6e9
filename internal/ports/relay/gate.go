package relay

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

const maxGatedWriters = 4096

var errGateFull = errors.New("the relay's poll gate is full")

// A gate shuts the kernel's filter for a writer only while it is shut toward
// every destination, since one datagram serves them all.
type gate struct {
	kernel  *bpf.Gate
	dests   []netip.Addr
	writers map[rtps.GUID][]block // by the index in dests
	used    bool                  // the filter has been shut, so it may have trimmed
}

type block struct {
	from  int64
	until time.Duration // zero if open
}

func attachGate(fd int, sockets []*sendSocket) (*gate, error) {
	kernel, err := bpf.LoadGate(bpf.GateOptions{UDP: true})
	if err != nil {
		return nil, err
	}
	g := &gate{kernel: kernel, writers: map[rtps.GUID][]block{}}
	if err := g.attach(fd); err != nil {
		return nil, errors.Join(err, kernel.Close())
	}
	g.retarget(sockets)
	return g, nil
}

// retarget takes a new list of destinations. The filter opens, since a new one
// may want what the others do not, until the next Shut finds that none does.
func (g *gate) retarget(sockets []*sendSocket) {
	old := g.dests
	g.dests = nil
	for _, o := range sockets {
		if !slices.Contains(g.dests, o.to.Addr()) {
			g.dests = append(g.dests, o.to.Addr())
		}
	}
	for writer, was := range g.writers {
		blocks := make([]block, len(g.dests))
		for i, dest := range g.dests {
			if j := slices.Index(old, dest); j >= 0 {
				blocks[i] = was[j]
			}
		}
		g.writers[writer] = blocks
		g.Open(writer, netip.Addr{})
	}
}

func (g *gate) attach(fd int) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, g.kernel.FD())
}

// Shut implements packet.Gate.
func (g *gate) Shut(writer rtps.GUID, dest netip.Addr, from int64, until time.Duration) error {
	i := slices.Index(g.dests, dest)
	if i < 0 {
		return nil
	}
	blocks := g.writers[writer]
	if blocks == nil {
		if len(g.writers) >= maxGatedWriters {
			return errGateFull
		}
		blocks = make([]block, len(g.dests))
		g.writers[writer] = blocks
	}
	blocks[i] = block{from, until}
	all := block{until: packet.Never}
	for _, b := range blocks {
		all = block{max(all.from, b.from), min(all.until, b.until)}
	}
	if all.until <= 0 {
		g.kernel.Open(writer, dest)
		return nil
	}
	g.used = true
	return g.kernel.Shut(writer, dest, all.from, all.until)
}

// Open implements packet.Gate.
func (g *gate) Open(writer rtps.GUID, dest netip.Addr) {
	blocks := g.writers[writer]
	if blocks == nil {
		return
	}
	if i := slices.Index(g.dests, dest); i >= 0 {
		blocks[i] = block{}
	}
	g.kernel.Open(writer, dest)
	if !slices.ContainsFunc(blocks, func(b block) bool { return b.until > 0 }) {
		delete(g.writers, writer)
	}
}

// fullLength returns how long a datagram was up to the end of what the gate
// trimmed, or its own length if it does not stop just where the gate cuts. The
// socket does not tell. b's capacity must hold the largest datagram. g may be nil.
func (g *gate) fullLength(b []byte) int {
	if g == nil || !g.used {
		return len(b)
	}
	end, _ := rtps.CutSubmessageEnd(b, len(b)) // 0 if every submessage is whole
	if end == 0 || end > cap(b) {
		return len(b)
	}
	// Stale bytes stand in for the payload: only its position matters.
	m, err := rtps.Parse(b[:end])
	if err != nil {
		return len(b)
	}
	var last rtps.Submessage
	for s, more := m.Next(); more; s, more = m.Next() {
		last = s
	}
	if last.Kind != rtps.KindData && last.Kind != rtps.KindDataFrag {
		return len(b)
	}
	if d, err := rtps.ParseData(last); err != nil || cap(b)-cap(d.Payload) != len(b) {
		return len(b)
	}
	return end
}
