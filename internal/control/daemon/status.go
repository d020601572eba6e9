package daemon

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/pipeline"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

// Status gathers the reports of all ports.
func (d *Daemon) Status(ctx context.Context) (status.Status, error) {
	var reports []pipeline.Report
	if err := d.each(ctx, func(p *port) { reports = append(reports, p.pipeline.Report()) }); err != nil {
		return status.Status{}, err
	}
	cfg := d.Config()
	s := status.Status{
		Version: d.options.Version, UptimeSeconds: (packet.Now() - d.started).Seconds(), Observe: d.options.Observe,
		Links: []status.Link{}, Destinations: []status.Destination{}, Topics: d.topics(reports),
		Memory: status.Memory{LimitBytes: cfg.Limits.Memory}, Rules: []string{}, Warnings: d.warnings(cfg),
	}
	for _, rule := range cfg.Topics {
		s.Rules = append(s.Rules, rule.Match)
	}
	for _, r := range reports {
		s.Links = append(s.Links, r.Link)
		slices.SortFunc(r.Destinations, func(a, b status.Destination) int { return cmp.Compare(a.Address, b.Address) })
		s.Destinations = append(s.Destinations, r.Destinations...)
		s.Kernel.DroppedBytes += r.Kernel.DroppedBytes
		s.Kernel.DroppedPackets += r.Kernel.DroppedPackets
		s.Kernel.GuardDrops += r.Kernel.GuardDrops
		s.Memory.UsedBytes += int64(r.Memory)
	}
	s.DiscoveryRefused, s.PollsRefused = d.directory.Refused(), d.polls.Refused()
	for _, name := range slices.Sorted(maps.Keys(cfg.Controllers)) {
		s.Controllers = append(s.Controllers, controllerStatus(name, cfg.Controllers[name], reports))
	}
	s.Services, s.Verdict = status.Services(s.Topics), status.Judge(s)
	return s, nil
}

type configWarnings struct {
	of    *config.Config
	lines []string
}

// warnings works out a config's only once, since that compares each rule with each.
func (d *Daemon) warnings(cfg *config.Config) []string {
	w := d.warned.Load()
	if w == nil || w.of != cfg {
		w = &configWarnings{cfg, append([]string{}, cfg.Warnings()...)}
		d.warned.Store(w)
	}
	return w.lines
}

func controllerStatus(name string, p shaper.Params, reports []pipeline.Report) status.Controller {
	c := status.NewController(name, p)
	for _, r := range reports {
		if part := r.Controllers[name]; part != nil {
			slices.SortFunc(part.Buckets, func(a, b status.Bucket) int { return cmp.Compare(a.Destination, b.Destination) })
			c.Buckets = append(c.Buckets, part.Buckets...)
			c.QueuedSamples += part.QueuedSamples
			c.QueuedBytes += part.QueuedBytes
		}
	}
	return c
}

// topics sums each topic over the ports, and adds those that discovery knows
// and nothing has lately been sent on.
func (d *Daemon) topics(reports []pipeline.Report) []status.Topic {
	cfg, byName := d.Config(), map[string]*status.Topic{}
	row := func(name, typeName string) *status.Topic {
		if byName[name] == nil {
			byName[name] = &status.Topic{
				Name: status.TopicName(name), DDSName: name, Type: typeName, Idle: true,
				Subscribers: []status.Subscriber{}, Nodes: []string{}, // never null in JSON
			}
		}
		return byName[name]
	}
	for _, r := range reports {
		for _, t := range r.Topics {
			d.addPort(row(t.DDSName, t.Type), t, r.Readers)
		}
	}
	known := map[string]int{}
	for _, w := range d.directory.Writers("") {
		unsent, t := byName[w.Topic] == nil, row(w.Topic, w.Type)
		if known[w.Topic]++; unsent {
			t.Controller = cfg.Topic(w.Topic).Controller
		}
		t.Writers, t.Reliable = max(t.Writers, known[w.Topic]), t.Reliable || w.Reliable
		t.Nodes = status.Union(t.Nodes, d.directory.Node(w.GUID))
	}
	topics := make([]status.Topic, 0, len(byName))
	for name, t := range byName {
		for _, r := range reports {
			t.Add(r.Dormant[name])
		}
		if rule := cfg.Topic(name); rule.Match != "" {
			t.Rule = &status.Rule{Match: rule.Match, Effect: rule.Describe()}
		}
		t.Kind, _ = status.Classify(name)
		t.ROSType = status.ROSType(t.Type)
		topics = append(topics, *t)
	}
	slices.SortFunc(topics, func(a, b status.Topic) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.DDSName, b.DDSName))
	})
	return topics
}

// addPort adds one port's part of a topic to its sum, and names the nodes that read it.
func (d *Daemon) addPort(sum *status.Topic, t status.Topic, readers map[pipeline.Audience][]rtps.GUID) {
	// Two ports see the same samples, so frequencies and writers do not add up.
	offered, sent := max(sum.OfferedHz, t.OfferedHz), max(sum.SentHz, t.SentHz)
	acknowledged := max(sum.PerSecond.Acknowledged, t.PerSecond.Acknowledged)
	sum.Add(t.Traffic)
	sum.OfferedHz, sum.SentHz, sum.PerSecond.Acknowledged, sum.Writers = offered, sent, acknowledged, max(sum.Writers, t.Writers)
	sum.Reliable, sum.Idle, sum.Controller = sum.Reliable || t.Reliable, sum.Idle && t.Idle, cmp.Or(sum.Controller, t.Controller)
	sum.Acknowledgements = sum.Acknowledgements.Or(t.Acknowledgements)
	for _, sub := range t.Subscribers {
		for _, reader := range readers[pipeline.Audience{Topic: t.DDSName, Address: sub.Address}] {
			sub.Nodes = status.Union(sub.Nodes, d.directory.Node(reader))
		}
		sum.AddSubscriber(sub)
	}
}
