package uplink

import (
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
	"github.com/shaperd/shaperd/internal/ports/waiter"
)

// An observer is the mirred hook when it only observes: a packet socket on the
// interface, and no filter.
type observer struct {
	sniffer *detour.Sniffer
	index   int
	leased  bool
}

func openObserver() (*observer, error) {
	sniffer, err := detour.OpenSniffer()
	return &observer{sniffer: sniffer}, err
}

func (o *observer) attach(uplink netlink.Link, header int) (via int, anew bool, err error) {
	index := uplink.Attrs().Index
	if index == o.index {
		return index, false, nil
	}
	if err := o.sniffer.Attach(index, header, nil); err != nil {
		return 0, false, err
	}
	o.index = index
	return index, true, nil
}

func (o *observer) read() (packet.Frame, bool) {
	for range readRounds {
		if !o.sniffer.Fill() {
			break
		}
		if f, ok := o.sniffer.Next(packet.Now()); ok && (o.leased || f.Inbound) {
			return f, true
		}
	}
	return packet.Frame{}, false
}

func (o *observer) sleep(w *waiter.Waiter) bool {
	if o.sniffer.Pending() {
		return false
	}
	w.Watch(o.sniffer.FD(), unix.POLLIN)
	return true
}

func (o *observer) renew(time.Duration) bool {
	o.leased = true
	return false
}

func (o *observer) release()            { o.leased = false }
func (o *observer) stats() packet.Stats { return packet.Stats{ReadDrops: o.sniffer.Dropped()} }
func (o *observer) close(bool) error    { return o.sniffer.File.Close() }

func (*observer) equip(int) error              { return nil }
func (*observer) detach(bool) error            { return nil }
func (*observer) awake()                       {}
func (*observer) record(int, packet.Cut) error { return nil }
func (*observer) forget(int, sample)           {}
func (*observer) kernelGate() packet.Gate      { return nil }
