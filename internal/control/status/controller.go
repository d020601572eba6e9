package status

import "github.com/shaperd/shaperd/shaper"

// NewController describes a controller that has no buckets and nothing queued.
func NewController(name string, p shaper.Params) Controller {
	c := Controller{
		Name: name, Scope: p.Scope.String(), Scheduling: p.Scheduling.String(),
		MaxTokens: p.MaxTokens, TokensAddedPerPeriod: p.TokensAdded, TokensLeakedPerPeriod: p.TokensLeaked,
		PeriodSeconds: p.Period.Seconds(), BytesPerToken: p.BytesPerToken, Buckets: []Bucket{},
	}
	if p.Period == shaper.Infinite {
		c.PeriodSeconds = -1
	}
	return c
}
