package config_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/shaper"
)

// The first release shipped, wrote or accepted the files in testdata/released,
// and read these values from them. Never regenerate or edit them.
func TestReleasedConfigsOpen(t *testing.T) {
	for file, change := range map[string]func(*config.Config){
		"packaged.yaml":         func(*config.Config) {},
		"every-key.yaml":        releasedEveryKey,
		"spellings.yaml":        releasedSpellings,
		"imported-connext.yaml": releasedConnextImport,
		"imported-fastdds.yaml": releasedFastDDSImport,
	} {
		t.Run(file, func(t *testing.T) {
			want := config.Default()
			want.Limits.Memory, want.Discovery.Ask = 64<<20, true // the released defaults
			change(want)
			got, err := config.Load("testdata/released/" + file)
			if err != nil {
				t.Fatal(err)
			}
			if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Prefix{}, netip.AddrPort{})); diff != "" {
				t.Errorf("-released +now:\n%s", diff)
			}
		})
	}
}

func releasedEveryKey(c *config.Config) {
	c.Interfaces = []config.Interface{
		{Name: "wlan0", Rate: 47_500_000, MTU: 1280, PacketsPerSecond: 4000, Hook: "clsact", Probe: true},
		{Name: "wwan0", MinRate: 500_000, MaxRate: 20_000_000, Hook: "auto", Gate: true, Offload: true},
	}
	c.Controllers["telemetry"] = shaper.Params{
		Scope: shaper.Shared, Scheduling: shaper.HighestPriority,
		MaxTokens: 20, TokensAdded: 10, TokensLeaked: 2, Period: 10 * time.Millisecond, BytesPerToken: 1024,
	}
	c.Topics = []config.Topic{
		{Match: "/camera/*", KeepLatest: 1, MaxHz: 2.5, EveryNth: 3, MaxAge: 500 * time.Millisecond},
		{Match: "Carte_détaillée", Polled: true},
		{Match: "/diagnostics", Controller: "telemetry", Priority: -1, LatencyBudget: 50 * time.Millisecond},
	}
	c.Destinations = []config.Destination{
		{Match: netip.MustParsePrefix("192.0.2.0/24"), Rate: 2_000_000, PacketsPerSecond: 200, MTU: 1400, Controller: "fixed_rate"},
	}
	c.Relays = []config.Relay{{
		Listen:     netip.MustParseAddrPort("127.0.0.1:7500"),
		To:         []netip.AddrPort{netip.MustParseAddrPort("192.0.2.7:7500"), netip.MustParseAddrPort("[2001:db8::7]:7500")},
		Controller: "telemetry", Rate: 1_000_000, MTU: 1200,
	}}
	c.Poll.Listen = "0.0.0.0:7399"
	c.Poll.Allow = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::7/128")}
	c.Metrics.Listen = "127.0.0.1:9399"
	c.Limits.Memory = 32 << 20
	c.Control.Group = "robot"
	c.Discovery.Ask = false
}

func releasedSpellings(c *config.Config) {
	c.Interfaces = []config.Interface{
		{Name: "wlan0", Hook: "auto", Probe: true, Gate: true, Offload: true},
		{Name: "eth0", Rate: 20_000_000, Hook: "tcx", Gate: true},
		{Name: "eth1", MinRate: 1 << 20, MaxRate: 20_000_000, Hook: "auto", Probe: true, Gate: true, Offload: true},
	}
	plain := shaper.Params{MaxTokens: shaper.Unlimited, TokensAdded: shaper.Unlimited, BytesPerToken: shaper.Unlimited, Period: time.Second}
	slow, steady := plain, plain
	slow.Scheduling, slow.Period, slow.BytesPerToken = shaper.RoundRobin, 90*time.Second, 2048
	manual := slow
	manual.Period, manual.TokensLeaked = shaper.Infinite, shaper.Unlimited
	steady.Period = 0
	c.Controllers["plain"], c.Controllers["slow"], c.Controllers["manual"], c.Controllers["steady"] = plain, slow, manual, steady
	c.Topics = []config.Topic{{Match: "*", LatencyBudget: 250 * time.Microsecond, MaxAge: 2 * time.Hour, Polled: true}}
	c.Destinations = []config.Destination{
		{Match: netip.MustParsePrefix("2001:db8::7/128"), Rate: 1_000_000_000},
		{Match: netip.MustParsePrefix("239.255.0.1/32")},
	}
	c.Relays = []config.Relay{{
		Listen: netip.MustParseAddrPort("127.0.0.1:7500"), To: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.7:7500")},
	}}
	c.Poll.Listen, c.Poll.Allow = "0.0.0.0:7399", []netip.Prefix{netip.MustParsePrefix("192.0.2.7/32")}
	c.Limits.Memory = 2_000_000
}

func releasedImportedController(period time.Duration) shaper.Params {
	return shaper.Params{
		Scope: shaper.Shared, Scheduling: shaper.HighestPriority,
		MaxTokens: 256, TokensAdded: 256, Period: period, BytesPerToken: 1024,
	}
}

func releasedConnextImport(c *config.Config) {
	c.Controllers["video"] = releasedImportedController(10 * time.Millisecond)
	c.Topics = []config.Topic{
		{Match: "/camera/front", Controller: "video", Priority: 5},
		{Match: "Carte_détaillée", Controller: "on_demand"},
		{Match: "/camera/*", Controller: "video"},
	}
}

func releasedFastDDSImport(c *config.Config) {
	c.Controllers["radio"] = releasedImportedController(100 * time.Millisecond)
	c.Topics = []config.Topic{{Match: "/points", Controller: "radio"}, {Match: "/odom", Controller: "radio", Priority: 20}}
}
