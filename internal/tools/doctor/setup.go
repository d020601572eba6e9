package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
)

// kernel finds what would keep shaperd from starting.
func (x *exam) kernel() {
	if x.Kernel.Unprivileged {
		x.note(Finding{Code: Unseen, Text: "Whether shaperd can run on this kernel was not tried.", Evidence: []string{say("%s.", x.Kernel.Refusal)}})
		return
	}
	var lacks []string
	for _, h := range x.Kernel.Hooks {
		if h.Lacks == "" {
			if h.Name == "mirred" && len(lacks) > 0 {
				x.note(Finding{Code: KernelLacks, Text: "shaperd cannot use BPF here. It works without, by the mirred hook, at more cost in CPU.", Evidence: lacks[len(lacks)-1:]})
			}
			return
		}
		lacks = append(lacks, say("The %s hook: %s.", h.Name, h.Lacks))
	}
	if x.Kernel.Refusal != "" {
		lacks = append(lacks, say("%s.", x.Kernel.Refusal))
	}
	if len(lacks) > 0 {
		x.find(Finding{Code: KernelLacks, Text: "shaperd cannot shape an interface here: the kernel lacks something, or does not allow it.", Evidence: lacks,
			Step: Step{Next: "Supply what is named above; one hook is enough. Failing that, shaperd's relays need nothing of the kernel."}})
	}
}

// published returns the DDS names of the topics that this host is known to publish.
func (x *exam) published() []string {
	names := map[string]bool{}
	for _, e := range x.Endpoints {
		if e.Writer && e.Local {
			names[e.Topic] = true
		}
	}
	for _, t := range x.link.Sent {
		names[t.DDSName] = true
	}
	if x.Daemon != nil {
		for _, t := range x.Daemon.After.Topics {
			names[t.DDSName] = true
		}
	}
	return slices.Sorted(maps.Keys(names))
}

// rules finds what is wrong with the config.
func (x *exam) rules() {
	c := x.Config
	if c.Mistake != "" {
		mistakes := strings.Split(c.Mistake, "\n")
		f := Finding{Code: BadConfig, Text: say("%s is not valid, so shaperd will not start with it or reload it.", c.Name),
			Step: Step{Next: "Mend it, and check it:", Command: "shaperd check " + argument(c.Name)}}
		for _, line := range mistakes[:min(len(mistakes), mostNamed)] {
			f.Evidence = append(f.Evidence, say("%s", line))
		}
		x.find(f)
	}
	names, warnings := x.published(), slices.Clone(c.Warnings)
	if len(names) > 0 && (x.Asked || x.Daemon != nil) {
		left, idle := slices.Clone(names), []string(nil)
		for _, pattern := range c.Rules {
			before := len(left)
			// A last rule for all the rest may well have nothing left.
			if left = slices.DeleteFunc(left, matchedBy(pattern)); len(left) == before && strings.Trim(pattern, "/*") != "" {
				idle = append(idle, pattern)
			}
			// The topics themselves say better than the pattern whether it matches.
			warnings = slices.DeleteFunc(warnings, func(w string) bool { return strings.HasPrefix(w, fmt.Sprintf("topic %q can never match", pattern)) })
		}
		x.idleRules(idle, names)
	}
	for i, w := range warnings {
		warnings[i] = say("%s.", w)
	}
	if len(warnings) > 0 && !x.found(NotShaped) {
		x.note(Finding{Code: BadConfig, Text: "The config is valid, but may surprise.", Evidence: warnings[:min(len(warnings), mostNamed)]})
	}
}

func matchedBy(pattern string) func(string) bool {
	return func(ddsName string) bool { return config.Covers(pattern, ddsName) }
}

// idleRules reports the rules that apply to none of the topics.
func (x *exam) idleRules(patterns, names []string) {
	// A topic that could not be named may be the one.
	sure := names[0] != "" && x.link.Sealed == 0
	var rest []string
	for i, pattern := range patterns {
		if i < mostNamed {
			x.add(sure, x.idleRule(pattern, names))
		} else {
			rest = append(rest, strconv.Quote(pattern))
		}
	}
	if len(rest) > 0 {
		x.add(sure, Finding{Code: UnmatchedRule, Text: say("Nor does any topic get the rule for %s.", list(rest)), Step: compareNames})
	}
}

var compareNames = Step{Next: "If the publisher is just not running, all is well. Otherwise compare the rule with the names that ROS gives:", Command: "ros2 topic list"}

func (x *exam) idleRule(pattern string, names []string) Finding {
	f := Finding{Code: UnmatchedRule, Text: say("The rule for %q matches no topic that this host publishes, so it does nothing.", pattern), Step: compareNames}
	remote := first(x.Endpoints, func(e evidence.Endpoint) bool { return e.Writer && config.Covers(pattern, e.Topic) })
	switch near := nearest(pattern, names); {
	case slices.ContainsFunc(names, matchedBy(pattern)):
		name := first(names, matchedBy(pattern))
		f.Text = say("The rule for %q does nothing, because only the first rule that matches a topic applies.", pattern)
		f.Evidence = []string{say("%s is taken by the rule for %q.", topic(name), first(x.Config.Rules, func(p string) bool { return config.Covers(p, name) }))}
		f.Step = Step{Next: "Move it above that one, and reload:", Command: reload}
	case remote.Topic != "":
		f.Evidence = []string{say("%s is published on %s, and shaperd shapes only what its own host sends.", topic(remote.Topic), remote.Addr)}
		f.Step = Step{Next: "Run shaperd with that rule there."}
	case near != "":
		f.Evidence, f.Topics = []string{say("This host does publish %s.", topic(near))}, []string{near}
		f.Step = Step{Next: "If that is the one, give the rule its name:", Config: strings.TrimSuffix(ruleLines(near, ""), "    \n")}
	default:
		f.Evidence = []string{say("This host publishes %s.", topics(names))}
	}
	return f
}

// nearest returns the topic that a pattern was probably meant for, or "".
func nearest(pattern string, ddsNames []string) (best string) {
	meant := strings.Trim(pattern, "/*")
	least := max(len(meant)/4+1, min((len(meant)+1)/2, 3)) // edits that are too many
	for _, ddsName := range ddsNames {
		name := strings.TrimPrefix(status.TopicName(ddsName), "/")
		if ddsName == "" || len(name) > 256 {
			continue
		}
		distance := levenshtein.ComputeDistance(meant, name)
		if strings.HasSuffix(name, "/"+meant) || strings.HasPrefix(name, meant+"/") {
			distance = 1 // the namespace is missing, or is all that there is
		}
		if distance < least {
			best, least = ddsName, distance
		}
	}
	return best
}
