package importer

import (
	"fmt"
	"math"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/shaper"
)

// rateTolerance is the rounding error above which the period is adjusted too.
const rateTolerance = 0.002

func (c *controller) commentf(format string, args ...any) {
	c.comments = append(c.comments, fmt.Sprintf(format, args...))
}

// split replaces c's tokens by the smallest ones, which fit in a packet on any
// usual path, and keeps the bytes that it sends in a given time.
func (c *controller) split() {
	p := &c.params
	ratio := float64(p.BytesPerToken) / config.MinBytesPerToken
	before := perPeriod(*p)
	for _, n := range []*int64{&p.MaxTokens, &p.TokensAdded, &p.TokensLeaked} {
		if *n > 0 {
			*n = int64(min(max(math.Round(float64(*n)*ratio), 1), math.MaxInt32))
		}
	}
	p.BytesPerToken = config.MinBytesPerToken
	if change := perPeriod(*p) / before; before > 0 && p.Period > 0 && math.Abs(change-1) > rateTolerance {
		period := time.Duration(min(max(float64(p.Period)*change, 1), 1<<62))
		if period > time.Millisecond {
			period = period.Round(time.Microsecond)
		}
		c.commentf("The period was %s; it is changed so that whole tokens give the same rate.", duration(p.Period))
		p.Period = period
	}
}

// perPeriod is the bytes of one replenishment, or 0 if they are unlimited.
func perPeriod(p shaper.Params) float64 {
	tokens := p.TokensAdded
	if tokens == shaper.Unlimited || p.MaxTokens != shaper.Unlimited && p.MaxTokens < tokens {
		tokens = p.MaxTokens
	}
	if tokens == shaper.Unlimited || p.BytesPerToken == shaper.Unlimited {
		return 0
	}
	return float64(tokens) * float64(p.BytesPerToken)
}
