package importer

import (
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/internal/control/config"
)

var (
	participantTags = []string{"domain_participant_qos", "participant_qos"}
	writerTags      = []string{"datawriter_qos", "writer_qos"}

	// The policies that bear on flow control, beside properties.
	policyPaths = []string{
		"publish_mode/kind", "publish_mode/flow_controller_name", "publish_mode/priority",
		"latency_budget/duration/sec", "latency_budget/duration/nanosec",
		"history/kind", "history/depth", "lifespan/duration/sec", "lifespan/duration/nanosec",
		"multi_channel/channels", messageSizePath,
	}
	variable = regexp.MustCompile(`\$\(\w+\)`)
	// The built-in profiles and snippets that may change a writer's history.
	setsHistory = regexp.MustCompile(`^BuiltinQos.*(Generic\.(StrictReliable|KeepLastReliable|AutoTuning)|Pattern\.|History)`)
)

// maxSteps bounds the work of resolving inheritance, which can be exponential.
const maxSteps = 2_000_000

// settings are a QoS with its inheritance applied. Each key is the path of a
// policy or the name of a property, and leads to the element with the value.
type settings map[string]*element

// A library resolves Connext's base_name references within one file.
type library struct {
	*draft
	named     map[string]*element // by full name, "Library::Profile"
	variables map[string]string
	open      []*element // being resolved, to find cycles
	steps     int
}

func newLibrary(d *draft, root *element) *library {
	l := &library{draft: d, named: map[string]*element{}, variables: map[string]string{}}
	for _, e := range slices.Concat(root.below("qos_profile"), root.below(participantTags...), root.below(writerTags...)) {
		if e.attr("name") != "" {
			l.named[fullName(e)] = e
		}
	}
	for _, list := range root.below("configuration_variables") {
		for _, e := range list.below("element") {
			l.variables["$("+e.at("name").text()+")"] = e.at("value").text()
		}
	}
	return l
}

func fullName(e *element) string {
	var parts []string
	for ; e != nil; e = e.parent {
		if name := e.attr("name"); name != "" {
			parts = append(parts, name[:min(len(name), 256)])
		}
	}
	slices.Reverse(parts)
	return strings.Join(parts, "::")
}

// text returns e's text with the file's own variables replaced.
func (l *library) text(e *element) string { return l.expand(e.text()) }

func (l *library) expand(s string) string {
	l.steps += len(s) / 64
	if len(s) > 4096 || !strings.Contains(s, "$(") {
		return s
	}
	return variable.ReplaceAllStringFunc(s, func(name string) string {
		if value, ok := l.variables[name]; ok && len(value) <= 256 {
			return value
		}
		return name
	})
}

func (l *library) err() error {
	if l.steps > maxSteps {
		return errors.New("too many profiles and base_name references to resolve; choose one profile with --profile, or split the file")
	}
	return nil
}

// find resolves a name as C++ does, from the innermost scope outwards.
func (l *library) find(from *element, name string) *element {
	for scope := from.parent; scope != nil; scope = scope.parent {
		l.steps++
		if e := l.named[strings.TrimPrefix(fullName(scope)+"::"+strings.TrimPrefix(name, "::"), "::")]; e != nil && e != from {
			return e
		}
	}
	switch builtin := strings.HasPrefix(name, "BuiltinQos"); {
	case builtin && strings.HasSuffix(name, "Flow"):
		l.losef(from, "base %s has a flow controller that is defined inside Connext; copy its properties into this file", quote(name))
	case !builtin:
		l.losef(from, "base %s is not in this file, so what it sets is missing; join the files", quote(name))
	}
	if setsHistory.MatchString(name) {
		return builtinProfile(from.line, name)
	}
	return nil
}

// builtinProfile stands in for a profile inside Connext. Its name is the kind
// of its history, which so stays unknown unless a derived profile sets one.
func builtinProfile(line int, name string) *element {
	e := &element{tag: "kind", line: line, content: []byte(name)}
	for _, tag := range []string{"history", "datawriter_qos", "qos_profile"} {
		e.parent = &element{tag: tag, line: line, children: []*element{e}}
		e = e.parent
	}
	return e
}

// bases returns what e inherits from, the weakest first.
func (l *library) bases(e *element) []*element {
	names := []string{e.attr("base_name")}
	for _, snippet := range e.at("base_name").all("element") {
		names = append(names, snippet.text())
	}
	var found []*element
	for _, name := range names {
		if name == "" || l.err() != nil {
			continue
		}
		if base := l.find(e, l.expand(name)); base != nil {
			found = append(found, base)
		}
	}
	return found
}

// inherit calls visit for each base of e, unless that would never end.
func (l *library) inherit(e *element, visit func(base *element)) {
	if l.steps += 1 + len(e.children); l.err() != nil {
		return
	}
	if slices.Contains(l.open, e) || len(l.open) > maxDepth {
		l.losef(e, "base_name leads back to itself or is over %d deep", maxDepth)
		return
	}
	l.open = append(l.open, e)
	for _, base := range l.bases(e) {
		visit(base)
	}
	l.open = l.open[:len(l.open)-1]
}

// apply lays over s what a profile, or an entity's QoS, sets for the entities
// that tags name. For a writer, topic is its name or a pattern.
func (l *library) apply(s settings, e *element, tags []string, topic string) {
	if l.err() != nil {
		return
	}
	fromBase := func(base *element) { l.apply(s, base, tags, topic) }
	if e.tag != "qos_profile" {
		if slices.Contains(tags, e.tag) {
			l.inherit(e, fromBase)
			l.overlay(s, e)
		}
		return
	}
	own := l.choose(e.all(tags...), topic)
	if own == nil || own.attr("base_name") == "" { // an entity's base replaces its profile's
		l.inherit(e, fromBase)
	}
	if own != nil {
		l.apply(s, own, tags, topic)
	}
}

// choose returns the first QoS whose filter covers topic, else one with no filter.
func (l *library) choose(candidates []*element, topic string) (unfiltered *element) {
	for _, e := range candidates {
		l.steps++
		filters := l.filters(e)
		if slices.ContainsFunc(filters, func(f string) bool { return config.Covers(f, topic) }) {
			return e
		}
		if len(filters) == 0 && unfiltered == nil {
			unfiltered = e
		}
	}
	return unfiltered
}

func (l *library) filters(e *element) []string {
	var filters []string
	for f := range strings.SplitSeq(l.expand(e.attr("topic_filter")), ",") {
		if f = strings.TrimSpace(f); f != "" {
			filters = append(filters, f)
		}
	}
	l.steps += len(filters)
	return filters
}

func (l *library) overlay(s settings, qos *element) {
	for _, path := range policyPaths {
		if e := qos.at(path); e != nil {
			s[path] = e
		}
	}
	for _, list := range qos.at("property").all("value") {
		if list.attr("inherit") != "" && !list.flag("inherit") {
			maps.DeleteFunc(s, func(key string, _ *element) bool { return !slices.Contains(policyPaths, key) })
		}
		for _, e := range list.all("element") {
			l.steps++
			if name := l.text(e.at("name")); name == messageSizeProperty || strings.HasPrefix(name, "dds.flow_controller.") {
				if s[name] = e.at("value"); s[name] == nil {
					s[name] = e
				}
			}
		}
	}
}
