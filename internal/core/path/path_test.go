package path_test

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/coretest"
)

const now = coretest.Start

func TestTheMTUIsTheSmallestOfLinkAndRuleAndFollowsTheLink(t *testing.T) {
	h := coretest.NewHost(t, "1gbit", "destinations: [{match: 192.0.2.3, mtu: 1300}]")
	base, laptop := h.Paths.To(now, coretest.Base.Addr()), h.Paths.To(now, coretest.Laptop.Addr())
	if base.MTU() != 1500 || laptop.MTU() != 1300 || h.Paths.Check(now) {
		t.Fatalf("MTUs of %d and %d", base.MTU(), laptop.MTU())
	}
	if h.Link.State.MTU = 1400; !h.Paths.Check(now) || base.MTU() != 1400 || laptop.MTU() != 1300 {
		t.Errorf("MTUs of %d and %d", base.MTU(), laptop.MTU())
	}
	base.Hold()
	if h.Paths.Sweep(now); !h.Paths.OnLink(base.Addr()) || h.Paths.OnLink(laptop.Addr()) {
		t.Error("the sweep did not keep just the path that is held")
	}
}

func TestOnlyScatteredLossIsNoise(t *testing.T) {
	p := coretest.NewHost(t, "1gbit", "").Paths.To(now, coretest.Base.Addr())
	for range 1000 {
		p.SentReliably(now)
	}
	if p.Lossy() || p.Noise() != 0 {
		t.Fatal("a clean path looks lossy")
	}
	if p.Lost(20, 80); !p.Lossy() || p.Noise() != 0.02 || p.Status().Loss != 0.1 {
		t.Errorf("noise %v, loss %v", p.Noise(), p.Status().Loss)
	}
}

func TestAnOverflowingReaderSlowsAFastPathForAWhile(t *testing.T) {
	h := coretest.NewHost(t, "1gbit", "")
	p := h.Paths.To(now, coretest.Base.Addr())
	p.Hold()
	p.Overflowed(now, now)
	if p.Overflowed(now+time.Millisecond, now); p.Status().Rate.BitsPerSecond != 800e6 || p.Status().Rate.Source != "reader" {
		t.Fatalf("%+v", p.Status().Rate)
	}
	for range 3 {
		h.Paths.Sweep(now)
	}
	if rate := p.Status().Rate; rate.BitsPerSecond != 1e9 || rate.Source != "fixed" {
		t.Errorf("%+v", rate)
	}
}
