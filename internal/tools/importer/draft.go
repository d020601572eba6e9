package importer

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

// These keep the output under config.MaxSize.
const (
	maxControllers = 256
	maxRules       = 500
	maxLost        = 200
	maxQuoted      = 100 // bytes of the file's text in a comment
)

// A draft is the config being made.
type draft struct {
	controllers []*controller
	rules       []config.Topic
	lost        []string
}

type controller struct {
	name     string
	original string // its name in the XML
	params   shaper.Params
	comments []string
}

// quote makes text from the XML short and printable on one line. No such text
// reaches a comment or a message in any other way.
func quote(s string) string {
	if len(s) > maxQuoted {
		s = strings.ToValidUTF8(s[:maxQuoted], "") + "..."
	}
	return strconv.Quote(s)
}

// losef records something at e that is not carried over.
func (d *draft) losef(e *element, format string, args ...any) {
	text := fmt.Sprintf("line %d: ", e.line) + fmt.Sprintf(format, args...)
	switch {
	case slices.Contains(d.lost, text):
	case len(d.lost) < maxLost:
		d.lost = append(d.lost, text)
	case len(d.lost) == maxLost:
		d.lost = append(d.lost, "more is not listed")
	}
}

var (
	accents   = regexp.MustCompile(`\p{Mn}`)
	notInName = regexp.MustCompile(`[^A-Za-z0-9_.-]+`)
)

// addController returns c under a free and valid name, or its twin if there is
// one, or nil if shaperd cannot run it.
func (d *draft) addController(e *element, c *controller) *controller {
	if err := c.params.Validate(); err != nil {
		d.losef(e, "controller %s: %v", quote(c.original), err)
		return nil
	}
	for _, o := range d.controllers {
		if o.original == c.original && o.params == c.params {
			return o
		}
	}
	if len(d.controllers) == maxControllers {
		d.losef(e, "controllers past the first %d", maxControllers)
		return nil
	}
	base := accents.ReplaceAllString(norm.NFD.String(c.original), "")
	base = strings.Trim(notInName.ReplaceAllString(base, "_"), "_.-")
	if base = base[:min(len(base), 56)]; base == "" {
		base = "controller"
	}
	c.name = base
	for n := 2; config.CheckControllerName(c.name) != nil || slices.ContainsFunc(d.controllers, func(o *controller) bool { return o.name == c.name }); n++ {
		c.name = fmt.Sprintf("%s_%d", base, n)
	}
	if c.name != c.original {
		c.comments = slices.Insert(c.comments, 0, fmt.Sprintf("Named %s on line %d of the XML.", quote(c.original), e.line))
	}
	d.controllers = append(d.controllers, c)
	return c
}

// controller returns the first one that has that name in the XML, or nil.
func (d *draft) controller(original string) *controller {
	for _, c := range d.controllers {
		if c.original == original {
			return c
		}
	}
	return nil
}

// addRule appends a rule, unless an earlier one would always win.
func (d *draft) addRule(e *element, t config.Topic) {
	if ros, ok := rtps.ROSName(t.Match); ok {
		t.Match = ros
	}
	if err := config.CheckPattern(t.Match); err != nil {
		if t.Controller != "" {
			d.losef(e, "topic %v", err)
		}
		return
	}
	i := slices.IndexFunc(d.rules, func(o config.Topic) bool { return config.Covers(o.Match, t.Match) })
	switch {
	case i >= 0:
		winner := d.rules[i]
		if winner.Match = t.Match; winner != t && t.Controller != "" {
			d.losef(e, "controller %s for topic %s: the rule for %s comes first", t.Controller, quote(t.Match), quote(d.rules[i].Match))
		}
	case len(d.rules) == maxRules:
		d.losef(e, "topics past the first %d", maxRules)
	default:
		d.rules = append(d.rules, t)
	}
}

// prune removes the rules with no controller, except those that keep a topic
// out of a later pattern.
func (d *draft) prune() {
	var kept []config.Topic
	for i, t := range d.rules {
		if t.Controller != "" || slices.ContainsFunc(d.rules[i+1:], func(later config.Topic) bool {
			return later.Controller != "" && (config.Covers(later.Match, t.Match) || strings.Contains(t.Match, "*") && strings.Contains(later.Match, "*"))
		}) {
			kept = append(kept, t)
		}
	}
	d.rules = kept
}
