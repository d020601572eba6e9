package daemon

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/pipeline"
	"github.com/shaperd/shaperd/internal/ports/packet"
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
		Memory: status.Memory{LimitBytes: cfg.Limits.Memory},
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
	return s, nil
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
// and nothing has been sent on.
func (d *Daemon) topics(reports []pipeline.Report) []status.Topic {
	byName := map[string]*status.Topic{}
	for _, r := range reports {
		for _, t := range r.Topics {
			sum := byName[t.DDSName]
			if sum == nil {
				byName[t.DDSName] = &t
				continue
			}
			// Two ports see the same samples, so frequencies and writers do not add up.
			offered, sent := max(sum.OfferedHz, t.OfferedHz), max(sum.SentHz, t.SentHz)
			sum.Add(t.Traffic)
			sum.OfferedHz, sum.SentHz, sum.Writers = offered, sent, max(sum.Writers, t.Writers)
			sum.Reliable, sum.Controller = sum.Reliable || t.Reliable, cmp.Or(sum.Controller, t.Controller)
			sum.Subscribers = append(sum.Subscribers, t.Subscribers...)
		}
	}
	known := map[string]int{}
	for _, w := range d.directory.Writers("") {
		t := byName[w.Topic]
		if t == nil {
			t = &status.Topic{Name: status.TopicName(w.Topic), DDSName: w.Topic, Type: w.Type, Controller: d.Config().Topic(w.Topic).Controller}
			byName[w.Topic] = t
		}
		known[w.Topic]++
		t.Writers, t.Reliable = max(t.Writers, known[w.Topic]), t.Reliable || w.Reliable
	}
	topics := make([]status.Topic, 0, len(byName))
	for _, t := range byName {
		t.Subscribers = append([]status.Subscriber{}, t.Subscribers...) // never null in JSON
		slices.SortFunc(t.Subscribers, func(a, b status.Subscriber) int {
			return cmp.Or(cmp.Compare(a.Link, b.Link), cmp.Compare(a.Address, b.Address))
		})
		topics = append(topics, *t)
	}
	slices.SortFunc(topics, func(a, b status.Topic) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.DDSName, b.DDSName))
	})
	return topics
}
