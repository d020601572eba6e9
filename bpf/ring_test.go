package bpf

import (
	"testing"

	"github.com/shaperd/shaperd/internal/support/nstest"
)

// What the ring does needs a TUN, and is tested in internal/ports/uplink.
func TestTheKernelAcceptsTheRing(t *testing.T) {
	nstest.NeedRoot(t)
	ring, err := LoadRing()
	if err != nil {
		t.Fatal(err)
	}
	defer ring.Close()
	gate, err := LoadGate(GateOptions{IPOffset: StampSize, Ring: ring})
	if err != nil {
		t.Fatal(err)
	}
	defer gate.Close()
	if !ring.Sleep() || ring.Bypassed() != 0 {
		t.Error("a new ring is not empty")
	}
}
