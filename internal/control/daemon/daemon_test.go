package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"testing"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/support/nstest"
	"github.com/shaperd/shaperd/poll"
)

// running starts a daemon whose reloads read *yaml.
func running(t *testing.T, yaml *string) *Daemon {
	t.Helper()
	load := func() (*config.Config, error) { return config.Parse("test", []byte(*yaml+"\ndiscovery: {ask: false}")) }
	cfg, err := load()
	if err != nil {
		t.Fatal(err)
	}
	d, err := New(Options{Config: cfg, Load: load, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	ready := make(chan struct{})
	t.Cleanup(background(func(ctx context.Context) {
		if err := d.Run(ctx, func() { close(ready) }); err != nil {
			t.Error(err)
		}
	}))
	<-ready
	return d
}

func relayOn(port int) string {
	return fmt.Sprintf("relays: [{listen: '127.0.0.1:%d', to: ['127.0.0.1:7600']}]\n", port)
}

func TestPollsSurviveAReloadThatMovesTheListener(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	yaml := relayOn(7500) + "poll: {listen: '0.0.0.0:7399'}"
	d, ctx := running(t, &yaml), t.Context()
	robot := poll.NewRemote("127.0.0.1:7399")
	if _, err := robot.Set(ctx, "/map", 2); err != nil {
		t.Fatal(err)
	}
	yaml = relayOn(7501) + "poll: {listen: '127.0.0.1:7399'}"
	if err := d.Reload(ctx); err != nil {
		t.Fatal(err)
	}
	if s, err := robot.Add(ctx, "/map", 1); err != nil || s.Remaining != 3 {
		t.Errorf("after the reload: %+v, %v", s, err)
	}
	if s, err := d.Status(ctx); err != nil || len(s.Links) != 1 || s.Links[0].Name != "127.0.0.1:7501" {
		t.Errorf("links %+v, %v", s.Links, err)
	}
}

func TestARefusedReloadChangesNothing(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	taken, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.MustParseAddrPort("127.0.0.1:7501")))
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	yaml := relayOn(7500) + "poll: {listen: '0.0.0.0:7399'}"
	d, ctx := running(t, &yaml), t.Context()
	before := d.Config()
	yaml = relayOn(7501) + "poll: {listen: '127.0.0.1:7399'}\ncontrollers: {added: {}}"
	if err := d.Reload(ctx); err == nil || d.Config() != before {
		t.Fatalf("a port in use gave %v", err)
	}
	if _, err := poll.NewRemote("127.0.0.2:7399").Set(ctx, "/map", 1); err != nil {
		t.Errorf("the old listener: %v", err)
	}
	if err := d.Trigger(ctx, "added"); !errors.Is(err, socketapi.ErrNotFound) {
		t.Errorf("the refused file's controller: %v", err)
	}
}
