package top

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/tools/view"
)

// A row is one line of any table, and what the keys do on it.
type row struct {
	id   string // the same from one report to the next
	name string
	status.Traffic
	// about describes it, title first. The first lines show while it is selected.
	about    func() []string
	children []*row
	child    bool
	idle     bool
	trend    *trend

	nodes          []string
	typeName, rule string
	acks           status.Acknowledgements
	way            way
	wait           float64 // of its oldest sample; for a link or a host, of those that no controller holds

	rate       status.Rate
	controller *status.Controller
	buckets    []status.Bucket

	topic       string     // the DDS name, if it can be polled
	topicName   string     // as shown
	subscriber  netip.Addr // zero for all
	subscribers []status.Subscriber
}

// A way is the worst that is known of the paths that a row's traffic takes.
type way struct {
	delay, loss float64
	measured    bool // something would tell of loss
}

func wayTo(d status.Destination) way {
	probed := d.Rate.Source == "probe" || d.Rate.Source == "acknack"
	return way{d.Rate.DelaySeconds, d.Loss, probed || d.Loss > 0 || d.AcknowledgedSamples > 0}
}

func (w way) or(o way) way {
	return way{max(w.delay, o.delay), max(w.loss, o.loss), w.measured || o.measured}
}

// The tables, in the order of their tabs.
const (
	topicsTab = iota
	subscribersTab
	linksTab
	controllersTab
	tabCount
)

type place struct{ link, address string }

// A builder makes the rows of one status, and finds those that others refer to.
type builder struct {
	links        map[string]*row
	destinations map[place]*row
	controllers  map[string]*status.Controller
}

func buildRows(s status.Status) (tables [tabCount][]*row) {
	b := builder{map[string]*row{}, map[place]*row{}, map[string]*status.Controller{}}
	for _, l := range s.Links {
		r := &row{id: "link " + l.Name, name: l.Name, Traffic: l.Traffic, rate: l.Rate, way: way{delay: l.Rate.DelaySeconds}}
		if state := view.State(l); state != "up" {
			r.name += " (" + state + ")"
		}
		r.about = func() []string { return aboutLink(s, l) }
		b.links[l.Name], tables[linksTab] = r, append(tables[linksTab], r)
	}
	for _, c := range s.Controllers {
		b.controllers[c.Name], tables[controllersTab] = &c, append(tables[controllersTab], controllerRow(&c))
	}
	for _, d := range s.Destinations {
		r := &row{id: "destination " + d.Link + " " + d.Address, name: d.Address, Traffic: d.Traffic, rate: d.Rate, way: wayTo(d)}
		r.about = func() []string { return aboutDestination(d, r.nodes) }
		if l := b.links[d.Link]; l != nil {
			l.way = l.way.or(r.way)
		}
		b.destinations[place{d.Link, d.Address}], tables[subscribersTab] = r, append(tables[subscribersTab], r)
	}
	for _, g := range status.Groups(s.Topics) {
		r := b.topicRow(g.Topic)
		for _, sub := range g.Subscribers {
			child := b.subscriberRow(r, g.Topic, sub)
			if b.file(r, sub, *child); g.Parts == nil {
				r.children = append(r.children, child)
			}
		}
		for _, t := range g.Parts {
			part := b.topicRow(t)
			part.child, part.idle = true, false
			r.children = append(r.children, part)
		}
		tables[topicsTab] = append(tables[topicsTab], r)
	}
	return tables
}

func (b *builder) topicRow(t status.Topic) *row {
	r := &row{
		id: string(t.Kind) + " " + cmp.Or(t.DDSName, t.Name), name: t.Name, Traffic: t.Traffic, idle: t.Idle,
		nodes: t.Nodes, typeName: cmp.Or(t.ROSType, t.Type), acks: t.Acknowledgements, wait: t.QueueDelaySeconds,
		controller: b.controllers[t.Controller], topic: t.DDSName, topicName: t.Name, subscribers: t.Subscribers,
		about: func() []string { return aboutTopic(t) },
	}
	if t.Rule != nil {
		r.rule = t.Rule.Match
	}
	for _, sub := range t.Subscribers {
		r.buckets = append(r.buckets, bucketOf(r.controller, sub)...)
		if d := b.destinations[place{sub.Link, sub.Address}]; d != nil {
			r.way = r.way.or(d.way)
		}
	}
	return r
}

func (b *builder) subscriberRow(topic *row, t status.Topic, sub status.Subscriber) *row {
	r := &row{
		id: "subscriber " + sub.Link + " " + sub.Address + " " + topic.id, name: sub.Address, Traffic: sub.Traffic, child: true, idle: t.Idle,
		nodes: sub.Nodes, acks: sub.Acknowledgements, wait: sub.QueueDelaySeconds,
		controller: topic.controller, buckets: bucketOf(topic.controller, sub), topicName: t.Name, subscribers: []status.Subscriber{sub},
		about: func() []string { return aboutSubscription(t, sub) },
	}
	if addr, err := netip.ParseAddr(sub.Address); err == nil && !addr.IsMulticast() {
		r.topic, r.subscriber = topic.topic, addr
	}
	if d := b.destinations[place{sub.Link, sub.Address}]; d != nil {
		r.way = d.way
	}
	return r
}

// file lists a subscription under its destination, and counts it there and on its link.
func (b *builder) file(topic *row, sub status.Subscriber, subRow row) {
	d := b.destinations[place{sub.Link, sub.Address}]
	if d != nil {
		subRow.name, subRow.typeName, subRow.rule = topic.name, topic.typeName, topic.rule
		d.children, d.buckets, d.subscribers = append(d.children, &subRow), append(d.buckets, subRow.buckets...), append(d.subscribers, sub)
		d.nodes = status.Union(d.nodes, sub.Nodes...)
	}
	for _, r := range [...]*row{d, b.links[sub.Link]} {
		if r == nil || subRow.idle {
			continue
		}
		if r.acks = r.acks.Or(sub.Acknowledgements); !sub.Controlled {
			r.wait = max(r.wait, sub.QueueDelaySeconds)
		}
	}
}

// bucketOf returns the bucket that a subscriber draws on, or none.
func bucketOf(c *status.Controller, sub status.Subscriber) []status.Bucket {
	if c == nil {
		return nil
	}
	i := slices.IndexFunc(c.Buckets, func(b status.Bucket) bool {
		return b.Link == sub.Link && (b.Destination == "" || b.Destination == sub.Address)
	})
	if i < 0 {
		return nil
	}
	return c.Buckets[i : i+1]
}

func controllerRow(c *status.Controller) *row {
	r := &row{id: "controller " + c.Name, name: c.Name, controller: c, buckets: c.Buckets, about: func() []string { return aboutController(c) }}
	r.QueuedSamples, r.QueuedBytes = c.QueuedSamples, c.QueuedBytes
	for i, b := range c.Buckets {
		name := view.Bucket(b)
		r.children = append(r.children, &row{
			id: "bucket " + name + " " + c.Name, name: name, about: r.about, child: true, controller: c, buckets: c.Buckets[i : i+1],
		})
	}
	return r
}

// polled counts the row's polled subscribers, and returns their largest counter.
func (r *row) polled() (count int, remaining int64) {
	for _, sub := range r.subscribers {
		if sub.Polled {
			count, remaining = count+1, max(remaining, sub.Remaining)
		}
	}
	return count, remaining
}
