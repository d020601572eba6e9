package uplink

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
	"github.com/shaperd/shaperd/internal/ports/waiter"
)

// readRounds bounds the batches that one Read passes on without finding a frame,
// so that a flood of other people's packets cannot hold up the pipeline.
const readRounds = 8

// A mirredHook needs no BPF. See package detour for how it works, and keeper.go
// for how it fails open.
type mirredHook struct {
	*plumbing
	takes func(detour.Port, []byte) bool

	done    chan struct{}
	workers sync.WaitGroup
}

func openMirredHook(p *Port, uplink string, classifier detour.Classifier) (*mirredHook, error) {
	passage, err := detour.OpenPassage()
	if err != nil {
		return nil, err
	}
	sniffer, err := detour.OpenSniffer()
	if err != nil {
		return nil, errors.Join(err, passage.Close())
	}
	if os.Getpid() == 1 {
		p.opts.Log.Warn("the keeper cannot outlive this container: if that is killed, DDS stops until the next start or `shaperd clean`",
			"interface", uplink)
	}
	ports := detour.NewPorts()
	h := &mirredHook{done: make(chan struct{}), takes: func(detour.Port, []byte) bool { return true }}
	if sniffer.Ports = ports; classifier.ByPort() {
		h.takes = ports.Takes
	}
	h.plumbing = &plumbing{
		nl: p.nl, name: uplink, passage: passage, sniffer: sniffer, ports: ports,
		keeper: newKeeper(uplink, passage, p.opts.Log), gate: &socketGate{options: &p.opts, tap: passage.Out},
		set: detour.Set{Classifier: classifier},
	}
	// Loading may take long, and is not to be done with traffic waiting.
	header := ethernetHeader
	if link, _ := findLink(p.nl, uplink); link != nil {
		header, _ = linkHeader(link)
	}
	h.gate.load(header)
	h.workers.Go(func() { h.followPorts(h.done, p.opts.Log) })
	return h, nil
}

func (h *mirredHook) renew(until time.Duration) (missed bool) {
	h.passage.Takes = h.takes
	h.extend(until)
	return h.ports.Lapsed()
}

func (h *mirredHook) extend(until time.Duration) {
	old := h.passage.Table.Lease()
	if h.passage.Table.SetLease(until); packet.Now() >= old {
		h.gate.attach() // the keeper takes it off
	}
}

// release keeps the lease, and has Read pass everything on. If the keeper took
// over, a datagram's first fragments could be here and its last there.
func (h *mirredHook) release() { h.passage.Takes = nil }

func (h *mirredHook) read() (packet.Frame, bool) {
	for range readRounds {
		// A reader's answer comes before what the writer does about it.
		if f, ok := h.sniffer.Next(h.ports.Now); ok {
			return f, true
		}
		if f, ok := h.passage.Next(h.ports.Now); ok {
			return f, true
		}
		now := packet.Now()
		if h.ports.Now = now; h.passage.Takes == nil {
			h.extend(now + leaseTime)
		}
		diverted := now < h.passage.Table.Lease() && h.passage.Fill()
		if !h.sniffer.Fill() && !diverted {
			break
		}
	}
	return packet.Frame{}, false
}

func (h *mirredHook) sleep(w *waiter.Waiter) bool {
	if h.sniffer.Pending() || h.passage.Out.Pending() {
		return false
	}
	w.Watch(h.sniffer.FD(), unix.POLLIN)
	w.Watch(h.passage.Out.FD(), unix.POLLIN)
	w.Watch(h.passage.In.FD(), unix.POLLIN)
	return true
}

func (*mirredHook) awake()          {}
func (*mirredHook) equip(int) error { return nil }

func (h *mirredHook) record(slot int, cut packet.Cut) error {
	if h.passage.Table.Record(slot, cut); cut.Size != cut.WriterSize {
		h.ports.Recut(cut.Writer.Prefix)
	}
	return nil
}

func (h *mirredHook) forget(slot int, _ sample) { h.passage.Table.Forget(slot) }

func (h *mirredHook) kernelGate() packet.Gate {
	if h.gate.Gate == nil {
		return nil
	}
	return h.gate
}

func (h *mirredHook) stats() packet.Stats {
	s := packet.Stats{
		ReadDrops:  h.sniffer.Dropped() + h.passage.Out.Dropped() + h.passage.In.Dropped(),
		SendErrors: h.passage.Refused, GuardDrops: h.passage.Table.Drops.Load(),
	}
	if h.gate.Gate != nil {
		s.GatePackets, s.GateBytes = h.gate.Dropped()
	}
	return s
}

// close leaves the guard, if it does, to the keeper.
func (h *mirredHook) close(keepGuard bool) (err error) {
	close(h.done)
	h.workers.Wait()
	h.release()
	keepGuard = keepGuard && h.set.Device != 0
	for more := true; more; { // with the filters gone, this ends
		more = h.passage.Pass() && !keepGuard
	}
	if h.keeper.stop(keepGuard); !keepGuard && h.out != nil {
		err = removePairs(h.nl, h.name)
	}
	if h.gate.Gate != nil {
		err = errors.Join(err, h.gate.Close())
	}
	return errors.Join(err, h.passage.Close(), h.sniffer.File.Close())
}

// A socketGate is the poll gate on the socket that reads diverted packets.
type socketGate struct {
	*bpf.Gate // nil if off
	options   *Options
	tap       *detour.Tap
	header    int
	unfit     atomic.Bool // the interface has come back with another link header
}

func (g *socketGate) load(header int) {
	g.Gate, g.header = g.options.loadGate(bpf.GateOptions{IPOffset: header}), header
}

func (g *socketGate) fit(header int) {
	if g.unfit.Store(header != g.header); header != g.header {
		g.tap.Unfilter()
	}
	g.attach()
}

// attach may fail: the daemon applies the same rule to whatever comes through.
func (g *socketGate) attach() {
	if g.Gate != nil && !g.unfit.Load() {
		_ = unix.SetsockoptInt(g.tap.FD(), unix.SOL_SOCKET, unix.SO_ATTACH_BPF, g.FD())
	}
}
