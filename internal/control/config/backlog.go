package config

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/shaper"
)

// backlogs warns of each way by which samples reach a controller and may wait
// there until the memory limit. rules are the topic rules that can match.
func (w *warnings) backlogs(c *Config, rules []Topic) {
	warn := func(who, controller, remedy string) {
		if remedy != "" && c.holdsBack(controller) {
			w.addf("%s: nothing bounds its queue at controller %s, so samples grow ever older if more is offered than that sends; %s", who, controller, remedy)
		}
	}
	for _, t := range rules {
		if t.lacksBound() {
			warn(fmt.Sprintf("topic %q", t.Match), t.Controller, "add keep_latest or max_age to the rule")
		}
	}
	remedy := boundTheRest(rules)
	for _, d := range c.Destinations {
		warn("destination "+d.Match.String(), d.Controller, remedy)
	}
	for _, r := range c.Relays {
		warn("relay "+r.Listen.String(), r.Controller, remedy)
	}
}

// holdsBack reports whether a queue can outlast the controller's period.
func (c *Config) holdsBack(controller string) bool {
	p, ok := c.Controllers[controller]
	if !ok || p.Period == 0 {
		return false
	}
	perRefill := min(count(p.TokensAdded), count(p.MaxTokens)) * count(p.BytesPerToken)
	return p.Period == shaper.Infinite || !math.IsInf(perRefill, 1)
}

// lacksBound reports whether the rule could bound its topics' queues, and does
// not. Thinning is no bound: what is left may still be more than is sent.
func (t Topic) lacksBound() bool {
	return t.KeepLatest == 0 && t.MaxAge == 0 && !namesEventStream(t.Match) && !Protected(strings.TrimPrefix(t.Match, "/"))
}

// boundTheRest says what would bound the topics whose rule names no controller,
// or nothing if they are bounded.
func boundTheRest(rules []Topic) string {
	var steps []string
	if i := slices.IndexFunc(rules, func(t Topic) bool { return t.Controller == "" && t.Rate == 0 && t.lacksBound() }); i >= 0 {
		steps = append(steps, fmt.Sprintf("add keep_latest or max_age to each topic rule that names no controller, such as %q", rules[i].Match))
	}
	if !slices.ContainsFunc(rules, func(t Topic) bool { return Covers(t.Match, "/*") }) {
		steps = append(steps, `end topics with a rule such as {match: "*", max_age: 2s}`)
	}
	return strings.Join(steps, ", and ")
}
