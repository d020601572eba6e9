package daemon

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/control/state"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

// resume takes over the last run's polls, and returns the config with that run's
// changes to controllers. Where the config has been edited since, the edit wins.
func (d *Daemon) resume() *config.Config {
	o := d.options
	if o.StateDir == "" || o.Observe {
		return o.Config
	}
	d.store = state.Open(state.Options{Path: state.Path(o.StateDir, cmp.Or(o.Socket, socketapi.DefaultSocket)), Polls: d.polls, Now: packet.Now, Log: o.Log})
	overrides, cfg := d.store.Overrides(), *o.Config
	cfg.Controllers = maps.Clone(cfg.Controllers)
	for _, name := range slices.Sorted(maps.Keys(overrides)) {
		if cfg.Controllers[name] != overrides[name].Configured {
			o.Log.Warn("the config of a controller has changed, so its parameters from the last run are forgotten", "controller", name)
			continue
		}
		cfg.Controllers[name] = overrides[name].Changed
		o.Log.Info("restored a controller's parameters from the last run; a reload returns to the config's", "controller", name)
	}
	return &cfg
}

// saveControllers stores how the controllers in force differ from the config's.
func (d *Daemon) saveControllers() {
	overrides := map[string]state.Override{}
	for name, p := range d.Config().Controllers {
		if configured := d.loaded.Controllers[name]; p != configured {
			overrides[name] = state.Override{Configured: configured, Changed: p}
		}
	}
	d.store.SetOverrides(overrides)
	d.store.Sync()
}

// settle returns once the changes to the poll table are in force and on file.
func (d *Daemon) settle(ctx context.Context) error {
	defer d.store.Sync()
	return d.Ping(ctx)
}
