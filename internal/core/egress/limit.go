package egress

import (
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/shaper"
)

// A limitKey names a topic rule that has a rate. The topics of one rule share it.
type limitKey struct {
	match string
	rate  int64
}

func limitOf(rule *config.Topic) limitKey { return limitKey{rule.Match, rule.Rate} }

// SetLimits makes the rates of the topic rules. One that stays keeps its balance.
func (e *Egress) SetLimits(now time.Duration, rules []config.Topic) {
	old := e.limits
	e.limits = map[limitKey]*shaper.Controller{}
	for _, rule := range rules {
		switch key := limitOf(&rule); {
		case rule.Rate == 0 || e.limits[key] != nil:
		case old[key] != nil:
			e.limits[key] = old[key]
			delete(old, key)
		default:
			e.limits[key] = e.parts.Scheduler.NewLimit(now, rule.Rate)
		}
	}
	for _, c := range old {
		c.Close()
	}
}

// limit returns what holds a stream to its rule's rate, or nil. To the rest of
// the core that is a slow link, where a controller is the user's own queue.
func (e *Egress) limit(s *roster.Stream) *shaper.Controller {
	if rule := s.Writer().Rule(); rule.Rate != 0 && !e.open {
		return e.limits[limitOf(rule)]
	}
	return nil
}
