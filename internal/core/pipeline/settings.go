package pipeline

import (
	"fmt"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/shaper"
)

// Settings are the parts of a pipeline that a reload may change.
type Settings struct {
	Config *config.Config
	// Interface names the port and gives its rate and MTU. A relay's rate of 0
	// is no limit, where an interface's follows the link.
	Interface  config.Interface
	Relay      bool
	Controller string // a relay's, for the topics that name none
	Memory     int    // this port's share of limits.memory
}

// Configure applies new settings, and keeps all that is queued as far as it
// fits in memory. Outside New it must be called through Do.
func (p *Pipeline) Configure(s Settings) error {
	for name, params := range s.Config.Controllers {
		if err := params.Validate(); err != nil {
			return fmt.Errorf("controller %s: %w", name, err)
		}
	}
	now, old := p.Clock(), p.settings
	p.settings = s
	for name, params := range s.Config.Controllers {
		if err := p.setController(now, name, params); err != nil {
			return fmt.Errorf("controller %s: %w", name, err)
		}
	}
	if s.Memory != old.Memory {
		p.resize(now, s.Memory)
	}
	if s.Interface != old.Interface {
		p.setPace(now)
	}
	p.reconfigure(now)
	for name, c := range p.controllers {
		if _, ok := s.Config.Controllers[name]; !ok {
			c.Close()
			delete(p.controllers, name)
		}
	}
	return nil
}

func (p *Pipeline) setController(now time.Duration, name string, params shaper.Params) error {
	if c := p.controllers[name]; c != nil {
		if c.Params() == params {
			return nil
		}
		return c.Set(now, params)
	}
	c, err := p.sched.NewController(now, params)
	if err == nil {
		p.controllers[name] = c
	}
	return err
}

// Trigger replenishes a controller once. It must be called through Do.
func (p *Pipeline) Trigger(name string) {
	if c := p.controllers[name]; c != nil {
		c.Trigger(p.Clock())
	}
}

// resize divides the memory between IP reassembly and everything else.
func (p *Pipeline) resize(now time.Duration, memory int) {
	out := min(max(memory/16/fragment.TrainBytes, 1), 32)
	in := max(out/4, 1)
	p.meter.Drops.Incomplete += p.abandoned()
	p.outbound, p.inbound = fragment.NewReassembler(out), fragment.NewReassembler(in)
	// One of the largest datagrams must fit, however many ports share the limit.
	rest := max(memory-(out+in)*fragment.TrainBytes, fragment.MaxBuffer*3/2)
	p.headroom = rest / 16
	p.budget = rest - p.headroom
	p.trimParking()
	p.reserve(now, 0, nil)
}

func (p *Pipeline) abandoned() uint64 {
	if p.outbound == nil {
		return 0
	}
	return p.outbound.Abandoned()
}

// reconfigure derives everything that follows from the settings and the link.
func (p *Pipeline) reconfigure(now time.Duration) {
	cfg := p.settings.Config
	p.opaque.rule = cfg.Topic("")
	p.parking.byRule = false
	for _, t := range cfg.Topics {
		p.parking.byRule = p.parking.byRule || t.Polled || t.Controller != p.opaque.rule.Controller && t.Controller != ""
	}
	for _, d := range p.destinations {
		p.configureDestination(now, d)
	}
	for _, w := range p.writers {
		w.rule = p.ruleOf(w)
		p.refresh(now, w)
	}
	for _, s := range p.streams {
		if s.writer.standIn {
			p.configureStream(now, s)
		}
		s.unshed = s.queue.len()
		p.touch(s)
	}
}
