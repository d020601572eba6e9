package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

// MinBytesPerToken is the smallest token.
const MinBytesPerToken = 1024

var controllerName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$`)

// CheckControllerName reports why a config cannot define a controller of that name.
func CheckControllerName(name string) error {
	if _, ok := shaper.Builtin(name); ok {
		return fmt.Errorf("controller %s is built in; give yours another name", name)
	}
	if !controllerName.MatchString(name) {
		return fmt.Errorf(`%s cannot name a controller; use up to 64 ASCII letters, digits, "_", "." and "-"`, quote(name))
	}
	return nil
}

func controllerFields(p *shaper.Params) fields {
	tokens := func(least int64) func(string) (int64, error) {
		return orUnlimited(shaper.Unlimited, integer(least, maxCount))
	}
	return fields{
		"scope":                    value(&p.Scope, oneOf(shaper.PerDestination, shaper.Shared)),
		"scheduling":               value(&p.Scheduling, oneOf(shaper.EDF, shaper.RoundRobin, shaper.HighestPriority)),
		"max_tokens":               value(&p.MaxTokens, tokens(1)),
		"tokens_added_per_period":  value(&p.TokensAdded, tokens(1)),
		"tokens_leaked_per_period": value(&p.TokensLeaked, tokens(0)),
		"period":                   value(&p.Period, orUnlimited(shaper.Infinite, parseDuration)),
		"bytes_per_token":          value(&p.BytesPerToken, orUnlimited(shaper.Unlimited, parseTokenSize)),
	}
}

// PatchController returns p changed by a JSON object with a controller's config
// keys. It also takes what the control socket reports of a controller, so that
// an answer can be edited and sent back.
func PatchController(p shaper.Params, object []byte) (shaper.Params, error) {
	var patch map[string]json.RawMessage
	if err := json.Unmarshal(object, &patch); err != nil || patch == nil {
		return p, errors.New(`the body must be a JSON object, such as {"max_tokens": 20, "period": "10ms"}`)
	}
	if patch["period"] != nil && patch["period_seconds"] != nil {
		return p, errors.New("give period or period_seconds, not both")
	}
	next := p
	known := controllerFields(&next)
	known["period_seconds"] = value(&next.Period, orUnlimited(shaper.Infinite, func(s string) (time.Duration, error) {
		return parseDuration(s + "s")
	}))
	for _, key := range slices.Sorted(maps.Keys(patch)) {
		if slices.Contains([]string{"name", "buckets", "queued_samples", "queued_bytes"}, key) {
			continue
		}
		f, ok := known[key]
		if !ok {
			return p, fmt.Errorf("unknown key %s; %s", quote(key), suggest(key, known.keys()))
		}
		var text string
		if json.Unmarshal(patch[key], &text) != nil || text == "" {
			text = string(patch[key]) // a number, or something that set refuses
		}
		if err := f.set(strings.TrimSpace(text)); err != nil {
			return p, fmt.Errorf("%s: %w", key, err)
		}
	}
	if err := next.Validate(); err != nil {
		return p, err
	}
	return next, nil
}
