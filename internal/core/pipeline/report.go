package pipeline

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/admission"
	"github.com/shaperd/shaperd/internal/core/roster"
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
	now, stats, link := p.options.Clock(), p.options.Port.Stats(), p.paths.Link()
	r := Report{
		Link: p.meters.Link(), Memory: p.store.Used(), Controllers: map[string]*status.Controller{},
		Kernel: status.Kernel{DroppedBytes: stats.GateBytes, DroppedPackets: stats.GatePackets, GuardDrops: stats.GuardDrops},
	}
	l := &r.Link
	l.Name, l.Kind, l.Up, l.Hook, l.Gate = p.settings.Interface.Name, "interface", link.Up, link.Hook, "kernel"
	l.MTU, l.Rate = min(cmp.Or(p.settings.Interface.MTU, link.MTU), link.MTU), p.paths.Rate()
	l.Drops.Add(status.Drops{Overrun: stats.ReadDrops, Send: stats.SendErrors, Incomplete: p.intake.Abandoned()})
	if p.settings.Relay {
		l.Kind = "relay"
	}
	if p.options.Port.Gate() == nil {
		l.Gate = "userspace"
	}

	queued, topics := map[netip.Addr]*status.Traffic{}, p.meters.Topics()
	for path := range p.paths.All() {
		queued[path.Addr()] = new(p.meters.Destination(path.Addr()))
	}
	for name := range p.settings.Config.Controllers {
		r.Controllers[name] = &status.Controller{}
		if c := p.egress.Controller(name); c.Params().Scope == shaper.Shared {
			r.Controllers[name].Buckets = []status.Bucket{{Link: l.Name, Tokens: c.Tokens(now, nil)}}
		}
	}
	for s := range p.roster.Streams() {
		samples, bytes, oldest := p.backlog.Measure(now, s)
		waiting := status.Traffic{QueuedSamples: samples, QueuedBytes: bytes, QueueDelaySeconds: (now - oldest).Seconds()}
		l.Add(waiting)
		if queued[s.Path().Addr()].Add(waiting); !s.Urgent() {
			p.reportTopic(topics[s.Writer().Topic()], s, waiting)
			p.reportController(now, &r, s, waiting)
		}
	}
	for path := range p.paths.All() {
		d := path.Status()
		d.Traffic = *queued[path.Addr()]
		r.Destinations = append(r.Destinations, d)
	}
	for w := range p.roster.Writers() {
		if t := topics[w.Topic()]; t != nil && len(w.Streams()) > 0 && !w.GUID().Entity.Builtin() {
			t.Writers, t.Reliable = t.Writers+1, t.Reliable || w.Reliable()
		}
	}
	for name, t := range topics {
		if name != "" || t.Writers > 0 || l.Opaque > 0 {
			r.Topics = append(r.Topics, *t)
		}
	}
	return r
}

func (p *Pipeline) reportTopic(t *status.Topic, s *roster.Stream, waiting status.Traffic) {
	controller, _ := s.Controller()
	t.Controller = cmp.Or(t.Controller, controller)
	if t.Add(waiting); len(s.Copies()) > 0 {
		return
	}
	address, i := s.Path().Addr().String(), 0
	for i < len(t.Subscribers) && t.Subscribers[i].Address != address {
		i++
	}
	if i == len(t.Subscribers) {
		t.Subscribers = append(t.Subscribers, status.Subscriber{Link: p.settings.Interface.Name, Address: address, Traffic: s.Counter().Subscriber()})
	}
	sub := &t.Subscribers[i]
	_, polled, remaining := p.admission.Poll(s)
	sub.Polled, sub.Remaining = sub.Polled || polled, max(sub.Remaining, remaining)
	sub.Add(waiting)
}

func (p *Pipeline) reportController(now time.Duration, r *Report, s *roster.Stream, waiting status.Traffic) {
	name, limits := s.Controller()
	if !limits {
		return
	}
	row, c := r.Controllers[name], p.egress.Controller(name)
	row.QueuedSamples += waiting.QueuedSamples
	row.QueuedBytes += waiting.QueuedBytes
	bucket := status.Bucket{Link: r.Link.Name, Destination: s.Path().Addr().String(), Tokens: c.Tokens(now, s.Path().Destination())}
	if c.Params().Scope != shaper.Shared && !slices.Contains(row.Buckets, bucket) {
		row.Buckets = append(row.Buckets, bucket)
	}
}

// Subscriptions adds to the set those that a writer has lately sent to. They
// show subscribers that discovery cannot: multicast groups, and a relay's.
// It must be called through Do.
func (p *Pipeline) Subscriptions(set map[admission.Subscription]bool) {
	now := p.options.Clock()
	for s := range p.roster.Streams() {
		if sub, _, _ := p.admission.Poll(s); sub.Topic != "" && now-s.LastUsed() < roster.GoneTime {
			set[sub] = true
		}
	}
}
