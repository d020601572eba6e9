package roster_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

const now = coretest.Start

func TestAContractJoinsTheWritersQoSWithTheStreamsReaders(t *testing.T) {
	h := coretest.NewHost(t, "1gbit", "")
	h.Reader(rtps.VendorCyclone, coretest.Base, true)
	h.Reader(rtps.VendorCyclone, coretest.Laptop, false)
	w := h.Writer(rtps.VendorCyclone, discovery.Endpoint{Topic: "rt/tf", Reliable: true, Durable: true, Lifespan: time.Second, ManualLease: time.Minute})
	want := policy.Contract{Topic: policy.Events, History: policy.KeepLast, Keys: policy.Unkeyed, Durable: true, Lifespan: time.Second, Lease: time.Minute}
	for to, delivery := range map[netip.AddrPort]policy.Delivery{coretest.Base: policy.Reliable, coretest.Laptop: policy.BestEffort, coretest.Group: policy.Reliable} {
		if want.Delivery = delivery; h.Stream(w, to).Contract() != want {
			t.Errorf("to %v: %+v, want %+v", to, h.Stream(w, to).Contract(), want)
		}
	}
}

func TestAnInferredHistoryLastsOnlyWhileTheReadersStay(t *testing.T) {
	h := coretest.NewHost(t, "1gbit", "")
	reader := h.Reader(rtps.VendorFastDDS, coretest.Base, true)
	w := h.Writer(rtps.VendorFastDDS, discovery.Endpoint{Topic: "rt/a", Reliable: true})
	s := h.Stream(w, coretest.Base)
	before := s.Contract().History
	w.NoteOverwrite()
	inferred := s.Contract().History
	h.Directory.Remove(reader)
	h.Roster.Follow(now, func(*roster.Stream) bool { return true })
	if got := []policy.History{before, inferred, s.Contract().History}; !slices.Equal(got, []policy.History{policy.UnknownHistory, policy.KeepLast, policy.UnknownHistory}) {
		t.Errorf("histories %v", got)
	}
	if h.Roster.Changed() != w || !s.JustDeserted(0) || s.JustDeserted(0) {
		t.Error("the reader's leaving is not reported exactly once")
	}
}

func TestAWritersStreamsShareTheSmallestLimit(t *testing.T) {
	h := coretest.NewHost(t, "1gbit", "controllers: {c: {bytes_per_token: 1024}}\ndestinations: [{match: 192.0.2.3, controller: c}]")
	w := h.Writer(0, discovery.Endpoint{Topic: "rt/a"})
	base, laptop := h.Stream(w, coretest.Base), h.Stream(w, coretest.Laptop)
	if name, limits := laptop.Controller(); base.Limit() != 1472 || w.Terms().Limit != 1024 || name != "c" || !limits {
		t.Errorf("limits of %d and %d, controller %q", base.Limit(), w.Terms().Limit, name)
	}
}

func TestASplitGroupHasACopyForEachReader(t *testing.T) {
	h := coretest.NewHost(t, "1gbit", "")
	h.Reader(0, coretest.Base, true)
	h.Reader(0, coretest.Laptop, true)
	g := h.Stream(h.Writer(0, discovery.Endpoint{Topic: "rt/a", Reliable: true}), coretest.Group)
	h.Roster.Split(now, g, true)
	var to []netip.AddrPort
	for _, c := range g.Copies() {
		to = append(to, c.Envelope().Route.Dst)
	}
	if h.Roster.Split(now, g, false); !slices.Equal(to, []netip.AddrPort{coretest.Base, coretest.Laptop}) || len(g.Copies()) != 0 {
		t.Errorf("copies to %v, and %d afterwards", to, len(g.Copies()))
	}
}
