package pipeline

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// A leasePort notes when the lease runs out, and fails if it ever has.
type leasePort struct {
	*rigPort
	until    time.Duration
	renewals int
}

func (p *leasePort) Renew(from time.Duration) bool {
	if p.until != 0 && p.until-p.now < 2*packet.RenewEvery {
		p.Errorf("the lease was renewed with %v left", p.until-p.now)
	}
	if p.until, p.renewals = max(p.until, from+700*time.Millisecond), p.renewals+1; p.until-p.now >= time.Second {
		p.Errorf("a frozen daemon would hold traffic for %v", p.until-p.now)
	}
	return false
}

func TestAnIdlePipelineDozesWithinItsLease(t *testing.T) {
	r := newRig(t, "interfaces: [{name: eth0}]")
	port := &leasePort{rigPort: (*rigPort)(r)}
	r.options.Port = port
	for _, c := range []struct {
		framesEvery time.Duration
		least, most int
	}{{10 * time.Second, 19, 23}, {50 * time.Millisecond, 48, 52}, {330 * time.Millisecond, 20, 52}} {
		port.renewals = 0
		for range 10 * time.Second / c.framesEvery {
			r.frames = append(r.frames, packet.Frame{IP: []byte{0}})
			r.run(c.framesEvery)
		}
		if port.renewals < c.least || port.renewals > c.most {
			t.Errorf("with a frame every %v, %d renewals in 10 s; want %d to %d", c.framesEvery, port.renewals, c.least, c.most)
		}
	}
}
