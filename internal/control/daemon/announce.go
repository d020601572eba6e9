package daemon

import (
	"fmt"

	"github.com/shaperd/shaperd/internal/control/config"
)

// announce logs what each port does, once and whenever that changes. The
// interfaces that are absent are named if all is set: at start, and on a reload.
func (d *Daemon) announce(all bool) {
	ports, log := *d.ports.Load(), d.options.Log
	if all && len(ports) == 0 {
		log.Warn("nothing is shaped: the config names no interface and no relay")
	}
	for _, p := range ports {
		now := announcement{rate: describeRate(&p.spec), to: fmt.Sprint(p.spec.to)}
		if !p.spec.Relay {
			now.hook = p.io.Link().Hook
		}
		switch name := p.spec.name(); {
		case !p.spec.Relay && now.hook == "":
			if all {
				log.Warn("the interface is absent; waiting for it", "interface", name)
			}
		case now == p.announced:
		case p.spec.Relay:
			log.Info("relaying", "listen", name, "to", now.to, "rate", now.rate)
		case d.options.Observe:
			log.Info("observing, and changing nothing", "interface", name, "hook", now.hook)
		default:
			log.Info("shaping", "interface", name, "hook", now.hook, "rate", now.rate)
		}
		p.announced = now
	}
}

// An announcement is what the log last said of a port.
type announcement struct{ hook, rate, to string }

func describeRate(s *spec) string {
	i := &s.Interface
	switch {
	case i.Rate != 0:
		return config.FormatRate(i.Rate)
	case s.Relay:
		return "unlimited"
	}
	text := "auto"
	if i.MinRate != 0 {
		text += ", at least " + config.FormatRate(i.MinRate)
	}
	if i.MaxRate != 0 {
		text += ", at most " + config.FormatRate(i.MaxRate)
	}
	return text
}
