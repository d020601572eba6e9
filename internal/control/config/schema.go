package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/shaper"
)

func (d *decoder) root(n *yaml.Node) {
	// Rules name controllers, which may be defined further down.
	first := &decoder{cfg: d.cfg}
	for _, e := range first.entries("", n) {
		if e.key.Value == "controllers" {
			d.controllers(e.value)
		}
	}
	known := fields{
		"interfaces":   d.list("interfaces", "name", d.iface),
		"controllers":  {walk: func(*yaml.Node) {}},
		"topics":       d.list("topics", "match", d.topic),
		"destinations": d.list("destinations", "match", d.destination),
		"relays":       d.list("relays", "listen", d.relay),
	}
	for key, f := range d.settings() {
		known[key] = d.section(key, f)
	}
	d.mapping("the config", n, known)
}

// settings are the sections that occur once.
func (d *decoder) settings() map[string]fields {
	c := d.cfg
	return map[string]fields{
		"poll": {
			"listen": value(&c.Poll.Listen, parseListen),
			"allow":  values(d, "allow", &c.Poll.Allow, parsePrefix),
		},
		"metrics": {"listen": value(&c.Metrics.Listen, parseListen)},
		"limits":  {"memory": value(&c.Limits.Memory, parseMemory)},
		"control": {"group": value(&c.Control.Group, parseGroup)},
		"discovery": {
			"ask":         value(&c.Discovery.Ask, parseBool),
			"drop_unread": value(&c.Discovery.DropUnread, parseBool),
		},
	}
}

func interfaceFields(i *Interface) fields {
	return fields{
		"name":               value(&i.Name, parseInterfaceName),
		"rate":               value(&i.Rate, ParseRate),
		"min_rate":           value(&i.MinRate, parseFixedRate),
		"max_rate":           value(&i.MaxRate, orUnlimited(0, parseFixedRate)),
		"probe":              value(&i.Probe, parseBool),
		"packets_per_second": value(&i.PacketsPerSecond, parsePacketRate),
		"mtu":                value(&i.MTU, parseMTU),
		"hook":               value(&i.Hook, oneOf("auto", "tcx", "clsact", "mirred")),
		"kernel_gate":        value(&i.Gate, parseBool),
		"offload":            value(&i.Offload, parseBool),
	}
}

func (d *decoder) iface(n *yaml.Node) {
	i := NewInterface("")
	switch {
	case !d.mapping("interfaces", n, interfaceFields(&i), "name"):
	case slices.ContainsFunc(d.cfg.Interfaces, func(o Interface) bool { return o.Name == i.Name }):
		d.failf(n, "interface %s is listed twice; join the two entries", i.Name)
	case i.MaxRate != 0 && i.MinRate > i.MaxRate:
		d.failf(n, "min_rate %s is above max_rate %s; swap them", FormatRate(i.MinRate), FormatRate(i.MaxRate))
	default:
		d.cfg.Interfaces = append(d.cfg.Interfaces, i)
	}
}

func (d *decoder) controllers(n *yaml.Node) {
	entries := d.entries("controllers", n)
	if len(entries) > maxItems {
		d.failf(entries[maxItems].key, "controllers has more than %d entries, which is the limit", maxItems)
		return
	}
	for _, e := range entries {
		name, p := e.key.Value, shaper.Defaults()
		if err := CheckControllerName(name); err != nil {
			d.failf(e.key, "%v", err)
			continue
		}
		known := controllerFields(&p)
		if _, ok := known[name]; ok && e.value.Kind == yaml.ScalarNode {
			d.failf(e.key, "%s belongs to a controller; indent it under the controller's name", name)
			continue
		}
		if d.mapping("controller "+name, e.value, known) {
			if err := p.Validate(); err != nil {
				d.failf(e.key, "controller %s: %v", name, err)
			}
		}
		d.cfg.Controllers[name] = p
	}
}

func (d *decoder) parseController(name string) (string, error) {
	if _, ok := d.cfg.Controllers[name]; !ok {
		return "", fmt.Errorf("%s is not defined under controllers; %s", quote(name), suggest(name, slices.Sorted(maps.Keys(d.cfg.Controllers))))
	}
	return name, nil
}

func parseCopies(s string) (int, error) {
	if strings.EqualFold(s, "auto") {
		return 0, nil
	}
	if on, err := parseBool(s); err == nil && !on && s != "0" {
		return 1, nil
	}
	n, err := integer(1, policy.MostPasses)(s)
	if err != nil {
		err = fmt.Errorf("%w (or auto, or off)", err)
	}
	return n, err
}

func (d *decoder) topicFields(t *Topic) fields {
	return fields{
		"match":          value(&t.Match, parsePattern),
		"controller":     value(&t.Controller, d.parseController),
		"rate":           value(&t.Rate, orUnlimited(0, parseFixedRate)),
		"priority":       value(&t.Priority, integer(-maxCount-1, maxCount)),
		"latency_budget": value(&t.LatencyBudget, parseDuration),
		"max_age":        value(&t.MaxAge, orUnlimited(0, parseMaxAge)),
		"keep_latest":    value(&t.KeepLatest, orUnlimited(0, integer(1, maxCount))),
		"every_nth":      value(&t.EveryNth, integer(1, maxCount)),
		"max_hz":         value(&t.MaxHz, orUnlimited(0, parseHz)),
		"polled":         value(&t.Polled, parseBool),
		"copies":         value(&t.Copies, parseCopies),
		"cut":            value(&t.NoCut, parseOff),
	}
}

func (d *decoder) topic(n *yaml.Node) {
	var t Topic
	switch {
	case !d.mapping("topics", n, d.topicFields(&t), "match"):
	case t.Rate != 0 && t.Controller != "":
		d.failf(n, "topic %s has both a rate and a controller; keep one", quote(t.Match))
	default:
		d.cfg.Topics = append(d.cfg.Topics, t)
	}
}

func (d *decoder) destinationFields(r *Destination) fields {
	return fields{
		"match":              value(&r.Match, parsePrefix),
		"rate":               value(&r.Rate, orUnlimited(0, ParseRate)),
		"packets_per_second": value(&r.PacketsPerSecond, parsePacketRate),
		"mtu":                value(&r.MTU, parseMTU),
		"controller":         value(&r.Controller, d.parseController),
	}
}

func (d *decoder) destination(n *yaml.Node) {
	var r Destination
	if d.mapping("destinations", n, d.destinationFields(&r), "match") {
		d.cfg.Destinations = append(d.cfg.Destinations, r)
	}
}

func (d *decoder) relayFields(r *Relay) fields {
	return fields{
		"listen":     value(&r.Listen, parseAddrPort),
		"to":         values(d, "to", &r.To, parseTarget),
		"controller": value(&r.Controller, d.parseController),
		"rate":       value(&r.Rate, orUnlimited(0, parseFixedRate)),
		"mtu":        value(&r.MTU, parseMTU),
	}
}

func (d *decoder) relay(n *yaml.Node) {
	var r Relay
	if !d.mapping("relays", n, d.relayFields(&r), "listen", "to") {
		return
	}
	if err := checkRelay(r, d.cfg.Relays); err != nil {
		d.failf(n, "relay %s: %v", r.Listen, err)
		return
	}
	d.cfg.Relays = append(d.cfg.Relays, r)
}

// sections returns the keys of every section.
func sections() map[string]fields {
	d := &decoder{cfg: new(Config)}
	all := d.settings()
	all["interfaces"] = interfaceFields(new(Interface))
	all["controllers"] = controllerFields(new(shaper.Params))
	all["topics"] = d.topicFields(new(Topic))
	all["destinations"] = d.destinationFields(new(Destination))
	all["relays"] = d.relayFields(new(Relay))
	return all
}

// suggestKey says what to do with a key that is not among known.
func suggestKey(key string, known fields) string {
	all := sections()
	if _, ok := all[key]; ok {
		return "it is a section, so it must not be indented"
	}
	var homes []string
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if _, ok := all[name][key]; ok {
			homes = append(homes, name)
		}
	}
	if len(homes) == 0 {
		return suggest(key, known.keys())
	}
	home := "it belongs under " + strings.Join(homes, " or ")
	if near, ok := nearest(key, known.keys()); ok {
		return fmt.Sprintf("%s; or did you mean %q?", home, near)
	}
	return home
}
