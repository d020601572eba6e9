package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/ports/relay"
	"github.com/shaperd/shaperd/shaper"
)

var errStopping = errors.New("shaperd is stopping")

// Reload reads the config file again. If that fails, the running config stays.
func (d *Daemon) Reload(ctx context.Context) error {
	if d.options.Load == nil {
		return errors.New("there is no file to reload: shaperd was started without --config")
	}
	cfg, err := d.options.Load()
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.running {
		return errStopping
	}
	if err = d.apply(ctx, cfg); d.Config() == cfg {
		d.loaded = cfg
		d.saveControllers()
		d.announce(true)
	}
	return err
}

// SetController changes a controller's parameters until the next reload or reboot.
func (d *Daemon) SetController(ctx context.Context, name string, p shaper.Params) error {
	if err := p.Validate(); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.running {
		return errStopping
	}
	if err := d.checkController(name); err != nil {
		return err
	}
	cfg := *d.Config()
	cfg.Controllers = maps.Clone(cfg.Controllers)
	cfg.Controllers[name] = p
	defer d.saveControllers()
	return d.apply(ctx, &cfg)
}

// Trigger replenishes a controller's buckets once, on every port.
func (d *Daemon) Trigger(ctx context.Context, name string) error {
	if err := d.checkController(name); err != nil {
		return err
	}
	return d.each(ctx, func(p *port) { p.pipeline.Trigger(name) })
}

func (d *Daemon) checkController(name string) error {
	controllers := d.Config().Controllers
	if _, ok := controllers[name]; !ok {
		return fmt.Errorf("controller %q %w; there are %q", name, socketapi.ErrNotFound, slices.Sorted(maps.Keys(controllers)))
	}
	return nil
}

// apply puts a config in force. All that can fail comes before the first change.
func (d *Daemon) apply(ctx context.Context, cfg *config.Config) error {
	defer func() {
		if d.running {
			d.startAll()
		}
	}()
	specs, old := specsOf(cfg), *d.ports.Load()
	listener, err := d.listener.replacement(cfg.Poll.Listen)
	if err != nil {
		return err
	}
	ports, opened, err := d.portsFor(specs, old)
	if err != nil {
		if listener != d.listener {
			listener.close()
		}
		return errors.Join(err, stopPorts(opened))
	}

	d.config.Store(cfg)
	if listener != d.listener {
		d.listener.close()
		d.listener = listener
	}
	var errs []error
	for i, p := range ports {
		if !slices.Contains(opened, p) {
			// A change that has begun is carried through, whoever stops waiting.
			errs = append(errs, p.reconfigure(context.WithoutCancel(ctx), specs[i]))
		}
	}
	// A port must be running before anyone can ask it anything.
	for _, p := range opened {
		if d.running {
			p.start()
		}
	}
	d.ports.Store(&ports)
	removed := slices.DeleteFunc(slices.Clone(old), func(p *port) bool { return slices.Contains(ports, p) })
	return errors.Join(append(errs, stopPorts(removed))...)
}

// portsFor returns a port for each spec, and those of them that it has opened.
func (d *Daemon) portsFor(specs []spec, old []*port) (ports, opened []*port, err error) {
	for _, s := range specs {
		i := slices.IndexFunc(old, func(p *port) bool { return p.spec.name() == s.name() && p.spec.Relay == s.Relay })
		if i < 0 {
			p, err := d.openPort(s)
			if err != nil {
				return nil, opened, err
			}
			ports, opened = append(ports, p), append(opened, p)
			continue
		}
		if was, is := old[i].spec.Interface, s.Interface; was.Hook != is.Hook || was.Gate != is.Gate || was.Offload != is.Offload {
			return nil, opened, fmt.Errorf("interface %s: hook, kernel_gate and offload change only at a restart", s.name())
		}
		ports = append(ports, old[i])
	}
	return ports, opened, nil
}

func (p *port) reconfigure(ctx context.Context, s spec) error {
	var err error
	change := func() {
		if r, ok := p.io.(*relay.Port); ok && !slices.Equal(p.spec.to, s.to) {
			if err = r.SetTo(s.to); err != nil {
				s.to = p.spec.to
			}
		}
		p.spec, err = s, errors.Join(err, p.pipeline.Configure(s.Settings))
	}
	if doErr := p.pipeline.Do(ctx, change); doErr != nil {
		return doErr
	}
	return err
}
