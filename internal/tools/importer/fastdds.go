package importer

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/shaper"
)

const (
	fastDefaultController = "FastDDSFlowControllerDefault"
	// Priorities run from -fastLowestPriority, the most urgent, to this, the default.
	fastLowestPriority = 10
)

var fastSchedulers = map[string]shaper.Scheduling{
	"":                          shaper.EDF,
	"FIFO":                      shaper.EDF, // with no latency budgets, the order of arrival
	"ROUND_ROBIN":               shaper.RoundRobin,
	"HIGH_PRIORITY":             shaper.HighestPriority,
	"PRIORITY_WITH_RESERVATION": shaper.HighestPriority,
}

type fastDDS struct {
	*draft
	// fallback is the default participant's throughputController, which 2.x
	// applies to each asynchronous writer that has none.
	fallback *controller
}

func readFastDDS(d *draft, root *element, profile string) error {
	f := fastDDS{draft: d}
	for _, e := range root.below("flow_controller_descriptor") {
		f.descriptor(e)
	}
	for _, p := range root.below("participant") {
		if c := f.throughput(p, p.at("rtps/throughputController")); c != nil && p.flag("is_default_profile") {
			f.fallback = c
		} else if c != nil {
			f.losef(p, "the topics of controller %s: its participant is not the default; add rules for them", c.name)
		}
		if e := p.at("rtps/builtin/flow_controller_name"); e != nil {
			f.losef(e, "controller %s on discovery: shaperd never holds discovery back", quote(e.text()))
		}
	}
	return f.writers(root.below("data_writer", "publisher"), profile)
}

func (f fastDDS) descriptor(e *element) {
	name, scheduler := e.at("name").text(), e.at("scheduler").text()
	scheduling, ok := fastSchedulers[strings.ToUpper(scheduler)]
	if !ok {
		f.losef(e, "controller %s: unknown scheduler %s", quote(name), quote(scheduler))
		return
	}
	for _, child := range e.children {
		if !slices.Contains([]string{"name", "scheduler", "max_bytes_per_period", "period_ms"}, child.tag) {
			f.losef(child, "%s of controller %s has no equivalent", quote(child.tag), quote(name))
		}
	}
	if f.controller(name) != nil {
		f.losef(e, "controller %s is defined again; writers get the first", quote(name))
	}
	f.budget(e, name, scheduling, cmp.Or(e.at("max_bytes_per_period").text(), "0"), cmp.Or(e.at("period_ms").text(), "100"))
}

// throughput reads the older form of controller, which has no name.
func (f fastDDS) throughput(profile, e *element) *controller {
	size, period := e.at("bytesPerPeriod").text(), e.at("periodMillisecs").text()
	if size == "" || size == strconv.FormatUint(math.MaxUint32, 10) || period == "" || period == "0" {
		return nil
	}
	return f.budget(e, profile.attr("profile_name"), shaper.EDF, size, period)
}

// budget adds a controller that sends so many bytes each period and saves none up.
func (f fastDDS) budget(e *element, name string, scheduling shaper.Scheduling, sizeText, periodText string) *controller {
	size, err := strconv.ParseUint(sizeText, 10, 32)
	if err != nil {
		f.losef(e, "controller %s: %s is not a number of bytes", quote(name), quote(sizeText))
		return nil
	}
	ms, err := strconv.ParseUint(periodText, 10, 40)
	if err != nil {
		f.losef(e, "controller %s: %s is not a period in milliseconds", quote(name), quote(periodText))
		return nil
	}
	c := &controller{original: name, params: shaper.Defaults()}
	p := &c.params
	p.Scope, p.Scheduling, p.Period = shaper.Shared, scheduling, 0
	if size == 0 {
		c.commentf("The XML sets no limit.")
	} else {
		p.MaxTokens, p.TokensAdded, p.BytesPerToken, p.Period = 1, 1, int64(size), time.Duration(ms)*time.Millisecond
		c.commentf("%d bytes each %d ms, split into tokens of one packet each.", size, ms)
		c.split()
	}
	if scheduling == shaper.HighestPriority {
		c.commentf("Priorities run the other way here: each is %d minus Fast DDS's.", fastLowestPriority)
	}
	return f.addController(e, c)
}

func (f fastDDS) writers(writers []*element, profile string) error {
	var standard *element
	for _, w := range writers {
		if profile == "" && w.flag("is_default_profile") || profile != "" && w.attr("profile_name") == profile {
			standard = w
		}
	}
	if profile != "" && standard == nil {
		return fmt.Errorf("no data_writer or publisher has the profile_name %s", quote(profile))
	}
	for _, w := range writers {
		if w == standard {
			continue
		}
		topic, name := w.at("topic/name").text(), w.attr("profile_name")
		// ROS 2 looks for a profile that is named after the topic.
		if strings.HasPrefix(name, "/") || strings.HasPrefix(name, "rt/") {
			topic = name
		}
		if rule := f.rule(w, topic); topic != "" {
			f.addRule(w, rule)
		} else if rule.Controller != "" {
			f.losef(w, "writer profile %s names no topic; add a rule with controller: %s and priority: %d, or use --profile to apply it to all", quote(name), rule.Controller, rule.Priority)
		}
	}
	if standard != nil {
		f.addRule(standard, f.rule(standard, "*"))
	}
	return nil
}

// rule returns a writer profile's settings, for the topics that match names.
func (f fastDDS) rule(w *element, match string) config.Topic {
	rule := config.Topic{Match: match}
	c := cmp.Or(f.throughput(w, w.at("throughputController")), f.fallback)
	if e := w.at("qos/publishMode/flow_controller_name"); c == nil && e.text() != "" && e.text() != fastDefaultController {
		if c = f.controller(e.text()); c == nil {
			f.losef(e, "the writer's controller %s has no usable definition in this file", quote(e.text()))
		}
	}
	if c == nil {
		return rule
	}
	if kind := w.at("qos/publishMode/kind"); kind.text() == "SYNCHRONOUS" {
		f.losef(kind, "controller %s on a synchronous writer, where it had no effect", c.name)
		return rule
	}
	rule.Controller = c.name
	f.bound(&rule, history{
		controller: w, kind: w.at("topic/historyQos/kind"), depth: w.at("topic/historyQos/depth"),
		sec: w.at("qos/lifespan/duration/sec"), nanosec: w.at("qos/lifespan/duration/nanosec"), text: (*element).text,
	})
	for _, e := range w.below("property") {
		switch name, value := e.at("name").text(), e.at("value").text(); name {
		case "fastdds.sfc.priority":
			if n, err := strconv.Atoi(value); err != nil || n < -fastLowestPriority || n > fastLowestPriority {
				f.losef(e, "priority %s is not from -10 to 10", quote(value))
			} else {
				rule.Priority = fastLowestPriority - n
			}
		case "fastdds.sfc.bandwidth_reservation":
			f.losef(e, "bandwidth_reservation %s: shaperd reserves no share; give the topic a controller of its own", quote(value))
		}
	}
	return rule
}
