package importer

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

var connextBuiltins = map[string]string{
	"DEFAULT_FLOW_CONTROLLER_NAME":    "",
	"FIXED_RATE_FLOW_CONTROLLER_NAME": "fixed_rate",
	"ON_DEMAND_FLOW_CONTROLLER_NAME":  "on_demand",
}

// A source is a profile, or a QoS outside any profile, to be imported.
type source struct {
	*element
	controllers map[string]*controller
}

// readConnext imports the main profile, then the topic filters of the others.
// Only the main profile's unfiltered writer can stand for every other topic.
func readConnext(d *draft, root *element, profile string) error {
	l := newLibrary(d, root)
	main, elements, err := l.sources(root, profile)
	if err != nil {
		return err
	}
	sources := make([]source, len(elements))
	for i, e := range elements {
		participant := settings{}
		l.apply(participant, e, participantTags, "*")
		sources[i] = source{e, l.buckets(participant)}
	}
	for _, s := range sources {
		if topic := namedTopic(s.element); topic != "" { // it outranks every filter
			l.addRule(s.element, l.rule(s, topic))
		}
	}
	var general []source // with a controller for any topic
	for _, s := range sources {
		if namedTopic(s.element) != "" && !s.flag("is_default_qos") {
			continue
		}
		l.topicRules(s)
		if s.topic() == "" && l.rule(s, "*").Controller != "" {
			general = append(general, s)
		}
	}
	if main == nil && len(general) == 1 && general[0].tag == "qos_profile" {
		main = general[0].element
	}
	for _, s := range general {
		if rule := l.rule(s, "*"); s.element == main {
			l.addRule(s.element, rule)
		} else {
			l.losef(s.element, "%s names no topic for controller %s; add a rule, or use --profile to apply it to all", quote(fullName(s.element)), rule.Controller)
		}
	}
	return l.err()
}

// sources returns the main profile, if there is one, and all that is to be
// imported, with the main profile first.
func (l *library) sources(root *element, profile string) (main *element, all []*element, err error) {
	all = root.below(slices.Concat([]string{"qos_profile"}, participantTags, writerTags)...)
	if profile != "" {
		all = slices.DeleteFunc(all, func(e *element) bool {
			return e.tag != "qos_profile" || fullName(e) != profile && e.attr("name") != profile
		})
		if len(all) != 1 {
			return nil, nil, fmt.Errorf("%d profiles are named %s; name one as Library::Profile", len(all), quote(profile))
		}
		return all[0], all, nil
	}
	isBase := map[*element]bool{} // imported through the profiles that inherit from it
	for _, e := range all {
		if e.flag("is_default_qos") {
			main = e
		}
		for _, base := range l.bases(e) {
			isBase[base] = isBase[base] || e.tag == "qos_profile"
		}
	}
	all = slices.DeleteFunc(all, func(e *element) bool { return isBase[e] && namedTopic(e) == "" || e == main })
	if main != nil {
		all = slices.Insert(all, 0, main)
	}
	return main, all, nil
}

// namedTopic returns the DDS name of the ROS topic or service that a profile is
// named after, if any. ROS 2 gives such a profile to that topic alone.
func namedTopic(profile *element) string {
	name := profile.attr("name")
	if _, ros := rtps.ROSName(name); profile.tag == "qos_profile" && (ros || config.IsService(name)) {
		return name
	}
	return ""
}

// topic is the name of the topic whose writer's definition holds s, if any.
func (s source) topic() string {
	name := s.parent.attr("topic_ref")
	return name[strings.LastIndexByte(name, ':')+1:]
}

// topicRules adds a rule for each topic filter that s has or inherits.
func (l *library) topicRules(s source) {
	if topic := s.topic(); topic != "" {
		l.addRule(s.element, l.rule(s, topic))
		return
	}
	seen := map[*element]bool{}
	var visit func(*element)
	visit = func(e *element) {
		if l.steps += len(e.children); seen[e] {
			return
		}
		seen[e] = true
		writers := e.all(writerTags...)
		if slices.Contains(writerTags, e.tag) {
			writers = []*element{e}
		}
		for _, w := range writers {
			for _, filter := range l.filters(w) {
				l.filterRule(s, w, filter)
			}
		}
		for _, base := range slices.Backward(l.bases(e)) { // the strongest first
			visit(base)
		}
	}
	visit(s.element)
}

func (l *library) filterRule(s source, w *element, filter string) {
	if l.steps += len(l.rules) / 8; l.err() != nil {
		return
	}
	switch rule := l.rule(s, filter); {
	case filter == "*": // the same as no filter
	case !strings.ContainsAny(filter, `?[\$`) && !strings.HasPrefix(filter, "/"):
		l.addRule(w, rule)
	case rule.Controller == "":
	case strings.HasPrefix(filter, "/"):
		l.losef(w, "topic_filter %s matched no ROS topic, whose DDS names start with rt/; add a rule with controller: %s", quote(filter), rule.Controller)
	default:
		l.losef(w, "topic_filter %s: a pattern here has only *; add rules with controller: %s", quote(filter), rule.Controller)
	}
}

// rule returns what s gives the writers of a topic, or of a pattern.
func (l *library) rule(s source, topic string) config.Topic {
	qos, rule := settings{}, config.Topic{Match: topic}
	l.apply(qos, s.element, writerTags, topic)
	e := qos["publish_mode/flow_controller_name"]
	name := l.text(e)
	controller, builtin := connextBuiltins[constant(name)]
	if name != "" && !builtin {
		name = strings.TrimPrefix(name, bucketPrefix)
		c, own := s.controllers[name]
		if !own {
			c = l.controller(name)
		}
		if c == nil {
			l.losef(e, "the writer's controller %s has no usable definition in this file", quote(name))
			return rule
		}
		controller = c.name
	}
	if controller == "" {
		return rule
	}
	if kind := qos["publish_mode/kind"]; strings.HasPrefix(constant(l.text(kind)), "SYNCHRONOUS") {
		l.losef(kind, "controller %s on a synchronous writer, where it had no effect", controller)
		return rule
	}
	rule.Controller, rule.Priority, rule.LatencyBudget = controller, l.priority(qos), l.latencyBudget(qos)
	l.bound(&rule, history{
		controller: e, kind: qos["history/kind"], depth: qos["history/depth"],
		sec: qos["lifespan/duration/sec"], nanosec: qos["lifespan/duration/nanosec"], text: l.text,
	})
	if e := qos["multi_channel/channels"]; e != nil {
		l.losef(e, "multi_channel: a topic has one priority for all its channels")
	}
	return rule
}

func (l *library) priority(qos settings) int {
	e := qos["publish_mode/priority"]
	if e == nil || constant(l.text(e)) == "PUBLICATION_PRIORITY_UNDEFINED" {
		return 0
	}
	n, ok := number(l.text(e))
	if !ok || n < 0 {
		l.losef(e, "priority %s: a topic has one fixed priority for all its samples", quote(l.text(e)))
		return 0
	}
	return int(n)
}

func (l *library) latencyBudget(qos settings) time.Duration {
	secs, nanosecs := qos["latency_budget/duration/sec"], qos["latency_budget/duration/nanosec"]
	sec, secOK := number(cmp.Or(l.text(secs), "0"))
	nanosec, nanosecOK := number(cmp.Or(l.text(nanosecs), "0"))
	if !secOK || !nanosecOK {
		l.losef(cmp.Or(secs, nanosecs), "latency_budget: cannot read its duration")
		return 0
	}
	if d := connextDuration(sec, nanosec); d != shaper.Infinite {
		return min(d, config.MaxDuration)
	}
	return config.MaxDuration
}
