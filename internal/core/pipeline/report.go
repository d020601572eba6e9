package pipeline

import (
	"cmp"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/shaper"
)

// A Report is one port's part of the daemon's status, in no order.
type Report struct {
	Link         status.Link
	Destinations []status.Destination
	Topics       []status.Topic
	// Controllers has only the buckets and queues filled in.
	Controllers map[string]*status.Controller
	Kernel      status.Kernel
	Memory      int
}

// Report describes the pipeline. It must be called through Do.
func (p *Pipeline) Report() Report {
	now, name := p.Clock(), p.settings.Interface.Name
	r := Report{Memory: p.used(), Controllers: map[string]*status.Controller{}}
	p.measureQueues(now)
	p.reportLink(&r)
	for _, d := range p.destinations {
		r.Destinations = append(r.Destinations, status.Destination{
			Link: name, Address: d.addr.String(), MTU: d.mtu, Rate: p.destinationRate(d),
			Loss: d.loss.share(), Traffic: d.meter.Traffic,
		})
	}
	p.reportControllers(now, &r)
	p.reportTopics(&r)
	return r
}

// measureQueues brings the meters' queue figures up to date.
func (p *Pipeline) measureQueues(now time.Duration) {
	reset := func(m *meter) { m.QueuedSamples, m.QueuedBytes, m.QueueDelaySeconds = 0, 0, 0 }
	reset(&p.meter)
	for _, d := range p.destinations {
		reset(&d.meter)
	}
	for _, t := range p.topics {
		reset(&t.meter)
		for _, m := range t.subscribers {
			reset(m)
		}
	}
	for _, s := range p.streams {
		samples, bytes, oldest := s.backlog(now)
		for _, m := range s.meters {
			m.QueuedSamples += samples
			m.QueuedBytes += bytes
			m.QueueDelaySeconds = max(m.QueueDelaySeconds, (now - oldest).Seconds())
		}
	}
}

// backlog returns what waits on the stream, and since when.
func (s *stream) backlog(now time.Duration) (samples, bytes int, oldest time.Duration) {
	oldest = now
	bytes = s.queuedBytes - deliveryCost*(s.queue.len()+s.repairs.len()+s.deferred.len()) - parcelOverhead*s.parcels.len()
	if samples = s.queue.len(); samples > 0 {
		oldest = s.queue.at(0).arrived
	}
	if s.parcels.len() > 0 {
		oldest = min(oldest, s.parcels.at(0).arrived)
		if s.writer.verbatim && !s.options.Urgent {
			samples += s.parcels.len()
		}
	}
	return samples, bytes, oldest
}

func (p *Pipeline) reportLink(r *Report) {
	stats := p.Port.Stats()
	r.Kernel = status.Kernel{DroppedBytes: stats.GateBytes, DroppedPackets: stats.GatePackets, GuardDrops: stats.GuardDrops}
	r.Link = status.Link{
		Name: p.settings.Interface.Name, Kind: "interface", Up: p.link.Up, Hook: p.link.Hook, Gate: "kernel",
		MTU: min(cmp.Or(p.settings.Interface.MTU, p.link.MTU), p.link.MTU), Rate: p.linkRate(),
		Opaque: p.opaqueCount, ReadPackets: p.readCount, Traffic: p.meter.Traffic,
	}
	if p.settings.Relay {
		r.Link.Kind = "relay"
	}
	if p.gate == nil {
		r.Link.Gate = "userspace"
	}
	drops := &r.Link.Drops
	drops.Overrun += stats.ReadDrops
	drops.Send += stats.SendErrors
	drops.Incomplete += p.abandoned()
}

func (p *Pipeline) reportControllers(now time.Duration, r *Report) {
	link := p.settings.Interface.Name
	for name, c := range p.controllers {
		r.Controllers[name] = &status.Controller{}
		if c.Params().Scope == shaper.Shared {
			r.Controllers[name].Buckets = []status.Bucket{{Link: link, Tokens: c.Tokens(now, nil)}}
		}
	}
	for _, d := range p.destinations {
		listed := map[string]bool{}
		for _, s := range d.streams {
			if s.controller == nil {
				continue
			}
			name := p.controllerName(s)
			c := r.Controllers[name]
			samples, bytes, _ := s.backlog(now)
			c.QueuedSamples += samples
			c.QueuedBytes += bytes
			if !listed[name] && s.controller.Params().Scope != shaper.Shared {
				listed[name] = true
				c.Buckets = append(c.Buckets, status.Bucket{Link: link, Destination: d.addr.String(), Tokens: s.controller.Tokens(now, d.sched)})
			}
		}
	}
}

func (p *Pipeline) reportTopics(r *Report) {
	rows := make(map[*topic]*status.Topic, len(p.topics))
	subscribers := map[*meter]*status.Subscriber{}
	for _, t := range p.topics {
		rows[t] = &status.Topic{Name: status.TopicName(t.name), DDSName: t.name, Type: t.typeName, Traffic: t.meter.Traffic}
		for addr, m := range t.subscribers {
			subscribers[m] = &status.Subscriber{Link: r.Link.Name, Address: addr.String(), Traffic: m.Traffic}
		}
	}
	for _, w := range p.writers {
		if row := rows[w.topic]; row != nil && len(w.streams) > 0 {
			row.Writers++
			row.Reliable = row.Reliable || w.reliable || w.beating
		}
	}
	for _, s := range p.streams {
		row, w := rows[s.writer.topic], s.writer
		if row == nil {
			continue
		}
		row.Controller = cmp.Or(row.Controller, p.controllerName(s))
		if len(s.copies) > 0 {
			delete(subscribers, s.meters[1])
		}
		if sub := subscribers[s.meters[1]]; sub != nil && w.filtered {
			polled, remaining := p.Polls.State(s.pollKey(), w.pollRule())
			sub.Polled, sub.Remaining = sub.Polled || polled, max(sub.Remaining, remaining)
		}
	}
	for t, row := range rows {
		for _, m := range t.subscribers {
			if sub := subscribers[m]; sub != nil {
				row.Subscribers = append(row.Subscribers, *sub)
			}
		}
		if t.name != "" || row.Writers > 0 || p.opaqueCount > 0 {
			r.Topics = append(r.Topics, *row)
		}
	}
}
