package waiter

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

func TestAPulseKeepsToTheClock(t *testing.T) {
	const period = 20 * time.Millisecond
	start := packet.Now()
	ticks, stop := Pulse(period)
	for n := range time.Duration(3) {
		<-ticks
		// Now may trail the kernel's clock by a moment.
		if now, due := packet.Now(), start.Truncate(period)+(n+1)*period; now < due-period/2 {
			t.Errorf("tick %d came %v early", n, due-now)
		}
	}
	stop()
	time.Sleep(3 * period)
	if len(ticks) > 0 {
		<-ticks // from before the stop
	}
	select {
	case <-ticks:
		t.Error("it ticks on")
	case <-time.After(3 * period):
	}
}
