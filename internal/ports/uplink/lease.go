package uplink

import (
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

const (
	// leaseTime survives two missed renewals, and lets traffic by within a
	// second of the daemon's death.
	leaseTime = 700 * time.Millisecond
	// renewStep is how far the lease must be able to move for Renew to move it.
	renewStep = 10 * time.Millisecond
)

// Renew implements packet.Port.
func (p *Port) Renew(now time.Duration) (lapsed bool) {
	if now+leaseTime < p.lease+renewStep {
		return false
	}
	old := p.lease
	p.lease = now + leaseTime
	missed := p.hook.renew(p.lease)
	// The process may have been stopped since the caller read the clock.
	return (p.unhooked.Swap(false) || missed || packet.Now() >= old) && old != 0
}

// Release implements packet.Port.
func (p *Port) Release() {
	p.lease = min(p.lease, 1) // long past, if there was one
	p.hook.release()
}
