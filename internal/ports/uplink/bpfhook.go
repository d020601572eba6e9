package uplink

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/waiter"
)

// A bpfHook is the tcx or the clsact hook. The programs of package bpf send RTPS to
// the private device, and keep the lease and the ledger in the kernel.
type bpfHook struct {
	device   *device
	hooks    *bpf.Hooks
	attacher *attacher
	gate     *bpf.Gate // nil if off
	ring     *bpf.Ring // nil if off

	lost      uint64 // frames read that had lost their label
	overflows uint64
}

func openBPFHook(p *Port) (*bpfHook, error) {
	o, h := &p.opts, &bpfHook{device: p.device}
	var err error
	if h.hooks, err = bpf.LoadHooks(bpf.HookOptions{Cookies: p.cookies, Observe: o.Observe}); err != nil {
		return nil, explainBPF(err)
	}
	h.attacher = &attacher{nl: p.nl, hooks: h.hooks, hook: o.Hook, guard: !o.Observe, log: o.Log}
	if o.Offload {
		if h.ring, err = bpf.LoadRing(); err != nil {
			o.Log.Warn("each packet will take a system call to read", "interface", o.Interface, "error", err)
		}
	}
	h.gate = o.loadGate(bpf.GateOptions{IPOffset: bpf.StampSize, Ring: h.ring})
	return h, nil
}

func (h *bpfHook) equip(device int) (err error) {
	if err := h.attacher.stamp(device); err != nil {
		return err
	}
	if h.gate != nil {
		err = h.device.filter(h.gate.FD())
	} else if h.ring != nil {
		err = h.device.filter(h.ring.FD())
	}
	if err != nil {
		return fmt.Errorf("attach the socket filter (kernel_gate: false with offload: false does without): %w", err)
	}
	h.hooks.SetDevice(device)
	return nil
}

func (h *bpfHook) attach(link netlink.Link, header int) (via int, anew bool, err error) {
	index := link.Attrs().Index
	if h.attacher.attachedTo(index) {
		return index, false, nil
	}
	if err := h.attacher.detach(h.attacher.index == index); err != nil {
		return 0, false, err
	}
	h.hooks.SetLinkHeader(header)
	return index, true, h.attacher.attach(link)
}

func (h *bpfHook) detach(keepGuard bool) error { return h.attacher.detach(keepGuard) }

func (h *bpfHook) renew(until time.Duration) bool {
	h.hooks.SetLease(until)
	return false
}

func (h *bpfHook) release() { h.hooks.SetLease(0) }

func (h *bpfHook) record(_ int, cut packet.Cut) error {
	sizes := bpf.CutSizes{Size: cut.Size, WriterSize: cut.WriterSize, WriterFragments: cut.WriterFragments}
	return h.hooks.RecordCut(cut.Writer.Bytes(), cut.Seq, sizes)
}

func (h *bpfHook) forget(_ int, s sample) { h.hooks.ForgetCut(s.writer.Bytes(), s.seq) }

func (h *bpfHook) kernelGate() packet.Gate {
	if h.gate == nil {
		return nil
	}
	return h.gate
}

func (h *bpfHook) sleep(w *waiter.Waiter) bool {
	if h.ring != nil && !h.ring.Sleep() {
		return false
	}
	w.Watch(h.device.fd, unix.POLLIN)
	return true
}

func (h *bpfHook) awake() {
	if h.ring != nil {
		h.ring.Awake()
	}
}

func (h *bpfHook) stats() packet.Stats {
	s := packet.Stats{GuardDrops: h.hooks.GuardDrops()}
	// The device counts what its filter took among its own drops. Reading it
	// first keeps the difference from ever being too high.
	dropped := h.device.dropped()
	if h.ring != nil {
		dropped -= min(dropped, h.ring.Bypassed())
	}
	if h.gate != nil {
		s.GatePackets, s.GateBytes = h.gate.Dropped()
	}
	h.overflows = max(h.overflows, dropped-min(dropped, s.GatePackets))
	s.ReadDrops = h.overflows + h.lost
	return s
}

func (h *bpfHook) close(bool) error {
	h.attacher.close()
	err := h.hooks.Close()
	if h.gate != nil {
		err = errors.Join(err, h.gate.Close())
	}
	if h.ring != nil {
		err = errors.Join(err, h.ring.Close())
	}
	return err
}

func (h *bpfHook) read() (packet.Frame, bool) {
	for {
		frame := h.next()
		if frame == nil {
			return packet.Frame{}, false
		}
		ip, label := h.hooks.Unwrap(frame)
		if label == nil {
			h.lost++
			continue
		}
		hop := packet.Hop{Peer: label.Peer, Local: label.Local, Mark: label.Mark, Priority: label.Priority}
		return packet.Frame{IP: trimPadding(ip), Hop: hop, Inbound: label.Inbound}, true
	}
}

func (h *bpfHook) next() []byte {
	if h.ring == nil {
		return h.device.Dequeue()
	}
	return h.ring.Read(h.device)
}

// trimPadding removes what Ethernet adds to a short packet.
func trimPadding(ip []byte) []byte {
	switch {
	case len(ip) < 20:
		return ip
	case ip[0]>>4 == 4:
		return ip[:min(len(ip), int(binary.BigEndian.Uint16(ip[2:])))]
	default:
		return ip[:min(len(ip), 40+int(binary.BigEndian.Uint16(ip[4:])))]
	}
}
