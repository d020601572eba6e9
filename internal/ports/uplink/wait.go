package uplink

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// Wait implements packet.Port.
func (p *Port) Wait(deadline time.Duration) {
	if !p.hook.sleep(p.waiter) {
		return
	}
	defer p.hook.awake()
	if p.blockedOn >= 0 {
		p.waiter.Watch(p.blockedOn, unix.POLLOUT)
	}
	if p.waiter.Wait(deadline) { // a device was deleted, and is not back yet
		p.Nap(min(deadline, packet.Now()+settleTime))
	}
}

// Nap implements packet.Port.
func (p *Port) Nap(deadline time.Duration) { p.waiter.Wait(deadline) }

// Wake implements packet.Port.
func (p *Port) Wake() { p.waiter.Wake() }
