package top

import (
	"cmp"
	"fmt"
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
	about    [2]string // shown below the table while it is selected
	children []*row
	child    bool
	trend    *trend

	rate       status.Rate
	controller *status.Controller
	buckets    []status.Bucket

	topic       string     // the DDS name, if it can be polled
	topicName   string     // as shown
	subscriber  netip.Addr // zero for all
	subscribers []status.Subscriber
}

// The tables, in the order of their tabs.
const (
	topicsTab = iota
	subscribersTab
	linksTab
	controllersTab
	tabCount
)

func buildRows(s status.Status) (tables [tabCount][]*row) {
	for _, l := range s.Links {
		r := &row{id: "link " + l.Name, name: l.Name, Traffic: l.Traffic, rate: l.Rate}
		if state := view.State(l); state != "up" {
			r.name += " (" + state + ")"
		}
		r.about = [2]string{l.Name + ": " + view.Attachment(l), pace(l.Rate)}
		tables[linksTab] = append(tables[linksTab], r)
	}

	controllers := map[string]*status.Controller{}
	for _, c := range s.Controllers {
		controllers[c.Name] = &c
		tables[controllersTab] = append(tables[controllersTab], controllerRow(&c))
	}

	type place struct{ link, address string }
	destinations := map[place]*row{}
	for _, d := range s.Destinations {
		r := &row{id: "destination " + d.Link + " " + d.Address, name: d.Address, Traffic: d.Traffic, rate: d.Rate}
		r.about = [2]string{fmt.Sprintf("%s on %s: MTU %d, loss %.1f%%", d.Address, d.Link, d.MTU, 100*d.Loss), pace(d.Rate)}
		destinations[place{d.Link, d.Address}] = r
		tables[subscribersTab] = append(tables[subscribersTab], r)
	}

	for _, t := range s.Topics {
		r := topicRow(t, controllers[t.Controller])
		for _, sub := range t.Subscribers {
			child := subscriberRow(r, sub)
			r.children = append(r.children, child)
			r.buckets = append(r.buckets, child.buckets...)
			if d := destinations[place{sub.Link, sub.Address}]; d != nil {
				twin := *child
				twin.name = t.Name
				d.children = append(d.children, &twin)
				d.buckets = append(d.buckets, child.buckets...)
				d.subscribers = append(d.subscribers, sub)
			}
		}
		tables[topicsTab] = append(tables[topicsTab], r)
	}
	return tables
}

func pace(r status.Rate) string {
	return "rate " + view.Pace(r) + ", network delay " + view.Delay(r.DelaySeconds)
}

func topicRow(t status.Topic, c *status.Controller) *row {
	return &row{
		id: "topic " + t.DDSName, name: t.Name, Traffic: t.Traffic,
		controller: c, topic: t.DDSName, topicName: t.Name, subscribers: t.Subscribers,
		about: [2]string{t.Name, fmt.Sprintf("%s, writers %d, controller %s, %s",
			view.Reliability(t), t.Writers, cmp.Or(t.Controller, "none"), cmp.Or(t.Type, "type unknown"))},
	}
}

func subscriberRow(topic *row, sub status.Subscriber) *row {
	r := &row{
		id: "subscriber " + sub.Link + " " + sub.Address + " " + topic.topic, name: sub.Address, Traffic: sub.Traffic, child: true,
		controller: topic.controller, topicName: topic.topicName, subscribers: []status.Subscriber{sub},
		about: [2]string{topic.name + " to " + sub.Address + " on " + sub.Link, topic.about[1]},
	}
	if addr, err := netip.ParseAddr(sub.Address); err == nil && !addr.IsMulticast() {
		r.topic, r.subscriber = topic.topic, addr
	}
	if r.controller != nil {
		if i := slices.IndexFunc(r.controller.Buckets, func(b status.Bucket) bool {
			return b.Link == sub.Link && (b.Destination == "" || b.Destination == sub.Address)
		}); i >= 0 {
			r.buckets = r.controller.Buckets[i : i+1]
		}
	}
	return r
}

func controllerRow(c *status.Controller) *row {
	r := &row{id: "controller " + c.Name, name: c.Name, controller: c, buckets: c.Buckets}
	r.QueuedSamples, r.QueuedBytes = c.QueuedSamples, c.QueuedBytes
	r.about = [2]string{
		fmt.Sprintf("%s: scope %s, scheduling %s", c.Name, c.Scope, c.Scheduling),
		fmt.Sprintf("bytes per token %s, leaked per period %s", view.Count(c.BytesPerToken), view.Count(c.TokensLeakedPerPeriod)),
	}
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
