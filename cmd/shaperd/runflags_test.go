package main

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/control/config"
)

func resolveFlags(t *testing.T, line string) (*config.Config, error) {
	var flags configFlags
	cmd := new(cobra.Command)
	flags.register(cmd)
	if err := cmd.ParseFlags(strings.Fields(line)); err != nil {
		t.Fatal(err)
	}
	c, _, err := flags.resolve(cmd)
	return c, err
}

func TestFlagsMakeAConfig(t *testing.T) {
	fixed := func(name string) config.Interface {
		i := config.NewInterface(name)
		i.Rate, i.MTU, i.Hook = 47_500_000, 1280, "clsact"
		return i
	}
	bounded := config.NewInterface("a")
	bounded.MinRate, bounded.MaxRate, bounded.Probe = 1e6, 2e6, false
	for line, want := range map[string][]config.Interface{
		"--interface a": {config.NewInterface("a")},
		"--interface a --interface null --rate 47.5Mbit --mtu 1280 --hook clsact": {fixed("a"), fixed("null")},
		"--interface a --rate auto --min-rate 1mbit --max-rate 2mbit --no-probe":  {bounded},
	} {
		c, err := resolveFlags(t, line)
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		if diff := cmp.Diff(want, c.Interfaces); diff != "" {
			t.Errorf("%s: %s", line, diff)
		}
	}
}

func TestBadFlags(t *testing.T) {
	for line, want := range map[string]string{
		"":                            "say what to shape",
		"--rate 1mbit":                "say what to shape",
		"--config x --interface a":    "--interface cannot go with --config",
		"--config x --mtu 1280":       "--mtu cannot go with --config",
		"--interface a --interface a": "--interface a is given twice",
		"--interface a/b":             "--interface: ",
		"--interface a --rate 20":     "--rate: ",
		"--interface a --rate 20mbps": "--rate: ",
		"--interface a --rate=":       "--rate",
		"--interface a --mtu 5":       "--mtu: ",
		"--interface a --hook xdp":    "--hook: ",
		"--interface a --min-rate 2mbit --max-rate 1mbit": "--min-rate 2mbit is above --max-rate 1mbit",
		"--interface a --rate 2mbit --max-rate 3mbit":     "--max-rate bounds",
	} {
		if _, err := resolveFlags(t, line); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%s: %v, want %q", line, err, want)
		} else {
			t.Log(err)
		}
	}
}
