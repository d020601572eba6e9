package config

import (
	"fmt"
	"strings"
)

// Describe says in a line what the rule does to the topics that it matches.
func (t Topic) Describe() string {
	var effects []string
	add := func(set bool, effect string) {
		if set {
			effects = append(effects, effect)
		}
	}
	add(t.Polled, "sent only when polled")
	add(t.EveryNth > 1, fmt.Sprintf("one sample in %d", t.EveryNth))
	add(t.MaxHz != 0, "at most "+decimal(t.MaxHz)+" Hz")
	add(t.KeepLatest != 0, fmt.Sprintf("queues only the newest %d", t.KeepLatest))
	add(t.MaxAge != 0, "dropped after waiting "+t.MaxAge.String())
	add(t.Rate != 0, "at most "+DescribeRate(float64(t.Rate))+" to each destination")
	add(t.Controller != "", "controller "+t.Controller)
	add(t.Priority != 0, fmt.Sprintf("priority %d", t.Priority))
	add(t.LatencyBudget != 0, "latency budget "+t.LatencyBudget.String())
	add(t.Copies == 1, "no copies")
	add(t.Copies > 1, fmt.Sprintf("each packet %d times to best-effort readers", t.Copies))
	add(t.NoCut, "not cut")
	add(len(effects) == 0, "no limits, and no later rule applies")
	return strings.Join(effects, ", ")
}
