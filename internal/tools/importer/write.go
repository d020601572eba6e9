package importer

import (
	"bytes"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/tools/view"
	"github.com/shaperd/shaperd/shaper"
)

const preamble = `# Made by "shaperd import". Name your uplink below, then remove the flow
# controllers from the XML, or the traffic is shaped twice.

# interfaces:
#   - name: wlan0
`

func (d *draft) yaml() []byte {
	b := bytes.NewBufferString(preamble)
	if len(d.controllers) > 0 {
		b.WriteString("\ncontrollers:\n")
	}
	for _, c := range d.controllers {
		c.write(b)
	}
	if len(d.rules) > 0 {
		b.WriteString("\ntopics:\n")
	}
	for _, t := range d.rules {
		writeRule(b, t)
	}
	if len(d.lost) > 0 {
		b.WriteString("\n# Not carried over:\n")
	}
	for _, text := range d.lost {
		fmt.Fprintf(b, "# - %s\n", text)
	}
	return b.Bytes()
}

func (c *controller) write(b *bytes.Buffer) {
	p := c.params
	fmt.Fprintf(b, "  %s:\n", scalar(c.name))
	if n := perPeriod(p); n > 0 && p.Period > 0 {
		fmt.Fprintf(b, "    # %s, in one bucket for all destinations.\n", config.DescribeRate(8*n/p.Period.Seconds()))
	}
	for _, text := range c.comments {
		fmt.Fprintf(b, "    # %s\n", text)
	}
	fmt.Fprintf(b, `    scope: %s
    scheduling: %s
    max_tokens: %s
    tokens_added_per_period: %s
    tokens_leaked_per_period: %s
    period: %s
    bytes_per_token: %s
`, p.Scope, p.Scheduling, view.Count(p.MaxTokens), view.Count(p.TokensAdded), view.Count(p.TokensLeaked), duration(p.Period), view.Count(p.BytesPerToken))
}

func writeRule(b *bytes.Buffer, t config.Topic) {
	fmt.Fprintf(b, "  - match: %s\n", scalar(t.Match))
	if t.Controller == "" {
		b.WriteString("    # No controller: this keeps it out of a pattern below.\n")
		return
	}
	fmt.Fprintf(b, "    controller: %s\n", scalar(t.Controller))
	if t.Priority != 0 {
		fmt.Fprintf(b, "    priority: %d\n", t.Priority)
	}
	if t.LatencyBudget != 0 {
		fmt.Fprintf(b, "    latency_budget: %s\n", duration(t.LatencyBudget))
	}
	if t.KeepLatest != 0 {
		fmt.Fprintf(b, "    keep_latest: %d # the history depth; if the node's code sets one, write that\n", t.KeepLatest)
	}
	if t.MaxAge != 0 {
		fmt.Fprintf(b, "    max_age: %s # the lifespan\n", duration(t.MaxAge))
	}
}

var plain = regexp.MustCompile(`^[A-Za-z_/][A-Za-z0-9_/.*-]*$`)

// scalar spells printable text as a YAML value, for which Go's quoting serves.
func scalar(s string) string {
	if plain.MatchString(s) && !strings.EqualFold(s, "null") {
		return s
	}
	return strconv.Quote(s)
}

func duration(d time.Duration) string {
	if d == shaper.Infinite {
		return "infinite"
	}
	return strings.Replace(d.String(), "µ", "u", 1)
}
