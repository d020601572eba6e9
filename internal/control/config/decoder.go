package config

import (
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// decoder walks the YAML tree into cfg. It goes on after a mistake, so that
// one run reports them all.
type decoder struct {
	cfg      *Config
	mistakes []mistake
}

// A field reads the value of one key: a single value by set, else by walk.
type field struct {
	set  func(string) error
	walk func(*yaml.Node)
}

// fields are the keys that a mapping may have.
type fields map[string]field

func (f fields) keys() []string { return slices.Sorted(maps.Keys(f)) }

// value is a field that parses into dst.
func value[T any](dst *T, parse func(string) (T, error)) field {
	return field{set: func(s string) error {
		v, err := parse(s)
		if err == nil {
			*dst = v
		}
		return err
	}}
}

// values is a field that parses a list into dst. One value is a list of one.
func values[T any](d *decoder, key string, dst *[]T, parse func(string) (T, error)) field {
	return field{walk: func(n *yaml.Node) {
		items := []*yaml.Node{n}
		if n.Kind == yaml.SequenceNode {
			items = n.Content
		}
		if len(items) == 0 {
			d.failf(n, "%s: the list is empty; add an address", key)
		}
		for _, item := range d.limit(key, items) {
			var v T
			if d.scalar(key, resolve(item), value(&v, parse)) {
				*dst = append(*dst, v)
			}
		}
	}}
}

func (d *decoder) failf(n *yaml.Node, format string, args ...any) {
	d.mistakes = append(d.mistakes, *mistakef(n.Line, format, args...))
}

// givenUp reports whether more mistakes are known than will be shown.
func (d *decoder) givenUp() bool { return len(d.mistakes) > 10*maxReported }

func (d *decoder) scalar(key string, n *yaml.Node, f field) bool {
	switch {
	case n.Kind != yaml.ScalarNode:
		d.failf(n, "%s takes one value, not a list or keys", key)
	case isNull(n) || strings.TrimSpace(n.Value) == "":
		d.failf(n, "%s has no value; give one or remove the line", key)
	default:
		err := f.set(strings.TrimSpace(n.Value))
		if err == nil {
			return true
		}
		d.failf(n, "%s: %v", key, err)
	}
	return false
}

// maxItems bounds each list, and the controllers.
const maxItems = 4096

func (d *decoder) limit(key string, items []*yaml.Node) []*yaml.Node {
	if len(items) > maxItems {
		d.failf(items[maxItems], "%s has more than %d entries, which is the limit", key, maxItems)
		return nil
	}
	return items
}

// list is a field that reads each item of a list whose items start with first.
func (d *decoder) list(key, first string, read func(*yaml.Node)) field {
	return field{walk: func(n *yaml.Node) {
		if n.Kind != yaml.SequenceNode && !isNull(n) {
			d.failf(n, `%s is a list; start each entry with "- %s: "`, key, first)
			return
		}
		for _, item := range d.limit(key, n.Content) {
			if item = resolve(item); item.Kind != yaml.MappingNode {
				d.failf(item, `each entry of %s has keys; write "- %s: VALUE"`, key, first)
			} else if !d.givenUp() {
				read(item)
			}
		}
	}}
}

// section is a field that is a mapping.
func (d *decoder) section(key string, known fields) field {
	return field{walk: func(n *yaml.Node) { d.mapping(key, n, known) }}
}

// mapping reads n, and reports whether it had no mistake.
func (d *decoder) mapping(where string, n *yaml.Node, known fields, required ...string) bool {
	before := len(d.mistakes)
	entries := d.entries(where, n)
	for _, e := range entries {
		switch f, ok := known[e.key.Value]; {
		case d.givenUp():
			return false
		case !ok:
			d.failf(e.key, "unknown key %s in %s; %s", quote(e.key.Value), where, suggestKey(e.key.Value, known))
		case f.walk != nil:
			f.walk(e.value)
		default:
			d.scalar(e.key.Value, e.value, f)
		}
	}
	for _, key := range required {
		if len(d.mistakes) == before && !slices.ContainsFunc(entries, func(e entry) bool { return e.key.Value == key }) {
			d.failf(n, "this entry of %s needs the key %q; a dash starts a new entry", where, key)
		}
	}
	return len(d.mistakes) == before
}

type entry struct{ key, value *yaml.Node }

// entries returns a mapping's own keys, then those that it merges with "<<".
func (d *decoder) entries(where string, n *yaml.Node) []entry {
	if n.Kind != yaml.MappingNode {
		if !isNull(n) {
			d.failf(n, `%s takes lines of "key: value", with a space after the colon and no dash`, where)
		}
		return nil
	}
	var all []entry
	var merged []*yaml.Node
	lines := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		key, val := resolve(pair[0]), resolve(pair[1])
		if first, ok := lines[key.Value]; ok {
			d.failf(key, "%s is already set on line %d; remove one, or check for a missing dash", quote(key.Value), first)
			continue
		}
		lines[key.Value] = key.Line
		switch {
		case key.Value != "<<":
			all = append(all, entry{key, val})
		case val.Kind == yaml.SequenceNode:
			merged = val.Content
		default:
			merged = []*yaml.Node{val}
		}
	}
	for _, m := range merged {
		for _, e := range d.entries("<<", resolve(m)) {
			if _, ok := lines[e.key.Value]; !ok {
				lines[e.key.Value] = e.key.Line
				all = append(all, e)
			}
		}
	}
	return all
}
