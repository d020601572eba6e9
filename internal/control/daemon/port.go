package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/pipeline"
	"github.com/shaperd/shaperd/internal/ports/neighbour"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/relay"
	"github.com/shaperd/shaperd/internal/ports/uplink"
)

// A spec is what a config says of one interface or relay.
type spec struct {
	pipeline.Settings
	listen netip.AddrPort
	to     []netip.AddrPort
}

func (s *spec) name() string { return s.Interface.Name }

// specsOf lists a config's ports. They share the memory equally, so that a
// flood on one cannot take another's.
func specsOf(cfg *config.Config) []spec {
	var specs []spec
	for _, i := range cfg.Interfaces {
		specs = append(specs, spec{Settings: pipeline.Settings{Interface: i}})
	}
	for _, r := range cfg.Relays {
		i := config.Interface{Name: r.Listen.String(), Rate: r.Rate, MTU: r.MTU}
		specs = append(specs, spec{pipeline.Settings{Interface: i, Relay: true, Controller: r.Controller}, r.Listen, r.To})
	}
	for i := range specs {
		specs[i].Config, specs[i].Memory = cfg, int(cfg.Limits.Memory)/len(specs)
	}
	return specs
}

// A port is an interface or a relay, with its pipeline.
type port struct {
	spec     spec // guarded by the daemon's lock
	io       packet.Port
	pipeline *pipeline.Pipeline
	log      *slog.Logger
	stopRun  func() // nil until it runs
	// neighbours is nil for a relay, and when observing.
	neighbours *neighbour.Keeper
	announced  announcement // guarded by the daemon's lock
	// guard is set while a reader may hold part of a recut sample.
	guard bool
}

func (d *Daemon) openPort(s spec) (*port, error) {
	o := d.options
	io, err := d.openIO(&s)
	if err != nil {
		return nil, err
	}
	p := &port{spec: s, io: io, log: o.Log, guard: io.Ledger() != nil && len(io.Ledger().Inherited()) > 0}
	p.pipeline, err = pipeline.New(pipeline.Options{
		Port: io, Directory: d.directory, Polls: d.polls, Observe: o.Observe, Clock: packet.Now, Log: o.Log,
		FlatOut: (&courtesy{niced: &d.niced}).set,
	}, s.Settings)
	if err == nil && !s.Relay && !o.Observe {
		// The port is the lock on the interface, so the keeper lives within its life.
		p.neighbours, err = neighbour.NewKeeper(s.name(), o.StateDir, o.Log)
	}
	if err != nil {
		return nil, errors.Join(err, io.Close(p.guard))
	}
	return p, nil
}

func (d *Daemon) openIO(s *spec) (packet.Port, error) {
	o, i := d.options, s.Interface
	if s.Relay {
		if o.Observe {
			return nil, errors.New("a relay cannot only observe, since it is what forwards the traffic: remove the relays or --observe")
		}
		return relay.Open(relay.Options{Listen: s.listen, To: s.to, Log: o.Log})
	}
	return uplink.Open(uplink.Options{
		Interface: i.Name, Hook: i.Hook, Gate: i.Gate, Offload: i.Offload,
		Observe: o.Observe, WaitForInterface: o.WaitForInterface, StateDir: o.StateDir, Log: o.Log,
	})
}

func (p *port) start() {
	if p.stopRun != nil {
		return
	}
	p.stopRun = background(func(ctx context.Context) {
		if p.neighbours != nil {
			defer background(p.neighbours.Run)()
		}
		p.guard = p.pipeline.Run(ctx)
	})
}

func (p *port) stop() error {
	if p.stopRun != nil {
		p.stopRun()
	}
	if p.guard {
		p.log.Warn("a reader has not acknowledged a recut sample, so its guard stays: the next start finishes it, and `shaperd clean` removes it",
			"link", p.spec.name())
	}
	var err error
	if p.neighbours != nil {
		err = p.neighbours.Close()
	}
	return errors.Join(err, p.io.Close(p.guard))
}

// stopPorts flushes and closes ports, all at once.
func stopPorts(ports []*port) error {
	errs := make([]error, len(ports))
	var wg sync.WaitGroup
	for i, p := range ports {
		wg.Go(func() { errs[i] = p.stop() })
	}
	wg.Wait()
	return errors.Join(errs...)
}
