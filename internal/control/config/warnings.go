package config

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

type warnings []string

func (w *warnings) addf(format string, args ...any) { *w = append(*w, fmt.Sprintf(format, args...)) }

// Warnings lists, a line each, what is valid but will surprise.
func (c *Config) Warnings() []string {
	var w warnings
	if len(c.Interfaces)+len(c.Relays) == 0 {
		w.addf("no interface or relay is named, so nothing is shaped")
	}
	for _, i := range c.Interfaces {
		if i.Rate != 0 && (i.MinRate != 0 || i.MaxRate != 0) {
			w.addf("interface %s: min_rate and max_rate have no effect beside a fixed rate; remove them, or set rate: auto", i.Name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.Controllers)) {
		if _, builtin := shaper.Builtin(name); !builtin {
			w.controller(c, name)
		}
	}
	w.backlogs(c, w.topics(c.Topics))
	for i, d := range c.Destinations {
		covers := func(o Destination) bool { return o.Match.Bits() <= d.Match.Bits() && o.Match.Overlaps(d.Match) }
		if j := slices.IndexFunc(c.Destinations[:i], covers); j >= 0 {
			w.addf("destination %s can never match: %s comes first and covers it; move it up", d.Match, c.Destinations[j].Match)
		}
	}
	w.listeners(c)
	return w
}

func (w *warnings) controller(c *Config, name string) {
	p, f := c.Controllers[name], c.Flow(name)
	counted := !math.IsInf(f.PerRefill, 1)
	if counted && p.BytesPerToken > f.PacketBytes {
		w.addf("controller %s: bytes_per_token %d is above the %d bytes that fit in a packet at MTU %d. A token is one packet, so the rate is %.3g%% of what it looks; use more and smaller tokens",
			name, p.BytesPerToken, f.PacketBytes, f.MTU, 100*float64(f.PacketBytes)/float64(p.BytesPerToken))
	}
	switch {
	case !counted:
		w.addf("controller %s: its tokens are unlimited, so its burst is unlimited; set tokens_added_per_period and max_tokens", name)
	case p.BytesPerToken == shaper.Unlimited:
		w.addf("controller %s: one token releases all that is queued, so its rate and burst are unlimited; set bytes_per_token", name)
	case p.Period == 0:
		w.addf("controller %s: period 0 replenishes continuously, so its rate is unlimited; set a period such as 10ms", name)
	case math.IsInf(f.BurstPackets, 1):
		w.addf("controller %s: unused tokens pile up without end, so its burst is unlimited; set max_tokens", name)
	}
	if p.MaxTokens != shaper.Unlimited && p.TokensAdded > p.MaxTokens {
		w.addf("controller %s: only %d of the %d tokens added each period fit in the bucket; raise max_tokens", name, p.MaxTokens, p.TokensAdded)
	}
	if !c.uses(name) {
		w.addf("controller %s: no topic, destination or relay names it, so it shapes nothing", name)
	}
}

// uses reports whether some rule or relay names the controller.
func (c *Config) uses(controller string) bool {
	return slices.ContainsFunc(c.Topics, func(t Topic) bool { return t.Controller == controller }) ||
		slices.ContainsFunc(c.Destinations, func(d Destination) bool { return d.Controller == controller }) ||
		slices.ContainsFunc(c.Relays, func(r Relay) bool { return r.Controller == controller })
}

// Covers reports whether pattern matches every topic that other matches.
func Covers(pattern, other string) bool {
	// Only a star can match other's stars, and it matches whatever they stand for.
	return glob(rtps.DDSName(pattern), rtps.DDSName(other))
}

// topics returns the rules that no earlier one covers.
func (w *warnings) topics(rules []Topic) (reachable []Topic) {
	// This is Covers for each pair, without making a DDS name for each pair.
	var earlier []string
	for _, t := range rules {
		name := rtps.DDSName(t.Match)
		if i := slices.IndexFunc(earlier, func(pattern string) bool { return glob(pattern, name) }); i >= 0 {
			w.addf("topic %q can never match: %q comes first and covers it; move it up", t.Match, rules[i].Match)
		} else {
			w.topic(t)
			reachable = append(reachable, t)
		}
		earlier = append(earlier, name)
	}
	return reachable
}

func (w *warnings) topic(t Topic) {
	first, _, nested := strings.Cut(t.Match, "/")
	switch {
	case strings.ContainsAny(t.Match, `?[]{}()^$|\+`) || strings.Contains(t.Match, ".*"):
		w.addf("topic %q can never match a ROS topic: only * is special in a pattern", t.Match)
	case nested && first == "" && (strings.HasSuffix(t.Match, "/") || strings.Contains(t.Match, "//") || strings.ContainsAny(t.Match, " ,")):
		w.addf("topic %q can never match: no ROS name has a space, a comma, // or a final /; for a whole namespace, end with /*", t.Match)
	case !mayBeROS(t.Match) && !Protected(t.Match):
		w.addf("topic %q can never match a ROS topic; if it is one, write %q", t.Match, "/"+t.Match)
	case Protected(strings.TrimPrefix(t.Match, "/")) && t != t.withoutDrops():
		w.addf("topic %q is never filtered, so its dropping rules have no effect", t.Match)
	case namesEventStream(t.Match) && t != t.withoutDrops():
		w.addf("topic %q: each message is a separate event, so what this rule drops (a frame, a log line, a change of state) is not made up for by the next; keep only its controller and priority", t.Match)
	}
}

// mayBeROS reports whether a pattern can match the DDS name of a ROS topic or service.
func mayBeROS(pattern string) bool {
	start, _, star := strings.Cut(rtps.DDSName(pattern), "*")
	return slices.ContainsFunc([]string{"rt/", "rq/", "rr/"}, func(prefix string) bool {
		return strings.HasPrefix(start, prefix) || star && strings.HasPrefix(prefix, start)
	})
}

func (w *warnings) listeners(c *Config) {
	poll, err := netip.ParseAddrPort(c.Poll.Listen)
	switch {
	case c.Poll.Listen == "" && len(c.Poll.Allow) > 0:
		w.addf("poll.allow has no effect without poll.listen")
	case err == nil && len(c.Poll.Allow) == 0 && !poll.Addr().IsLoopback():
		w.addf("poll.listen answers every host that can reach %s; limit that with poll.allow", poll)
	}
	if metrics, err := netip.ParseAddrPort(c.Metrics.Listen); err == nil && metrics.Port() != 0 && overlap(poll, metrics) {
		w.addf("poll.listen and metrics.listen have the same port, so one of them cannot start")
	}
}
