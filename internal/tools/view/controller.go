package view

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

// Controllers returns a table with a line for each controller.
func Controllers(all []status.Controller) string {
	t := table{{"CONTROLLER", "SCOPE", "ORDER", ">MAX", ">ADDED", ">LEAKED", ">PERIOD", ">BYTES/TOKEN", ">TOKENS", ">QUEUED"}}
	for _, c := range all {
		tokens := "-"
		if n, ok := FewestTokens(c.Buckets); ok {
			tokens = Count(n)
		}
		t.add(c.Name, c.Scope, c.Scheduling, Count(c.MaxTokens), Count(c.TokensAddedPerPeriod), Count(c.TokensLeakedPerPeriod),
			Period(c.PeriodSeconds), Count(c.BytesPerToken), tokens, strconv.Itoa(c.QueuedSamples))
	}
	return t.String()
}

// Controller returns one controller's parameters as they would stand in the
// config, with its present state in comments.
func Controller(c status.Controller) string {
	text := fmt.Sprintf(`scope: %s
scheduling: %s
max_tokens: %s
tokens_added_per_period: %s
tokens_leaked_per_period: %s
period: %s
bytes_per_token: %s
# queued: %d samples, %s
`, safetext.Escape(c.Scope), safetext.Escape(c.Scheduling), Count(c.MaxTokens), Count(c.TokensAddedPerPeriod),
		Count(c.TokensLeakedPerPeriod), Period(c.PeriodSeconds), Count(c.BytesPerToken), c.QueuedSamples, Bytes(float64(c.QueuedBytes)))
	for _, b := range c.Buckets {
		text += fmt.Sprintf("# tokens for %s: %s\n", safetext.Escape(Bucket(b)), Count(b.Tokens))
	}
	return text
}

// Bucket names a bucket.
func Bucket(b status.Bucket) string { return cmp.Or(b.Destination, "all") + " on " + b.Link }

// FewestTokens returns what the emptiest bucket holds, if there is one.
func FewestTokens(buckets []status.Bucket) (tokens int64, ok bool) {
	if len(buckets) == 0 {
		return 0, false
	}
	tokens = -1
	for _, b := range buckets {
		if b.Tokens != -1 && (tokens == -1 || b.Tokens < tokens) {
			tokens = b.Tokens
		}
	}
	return tokens, true
}
