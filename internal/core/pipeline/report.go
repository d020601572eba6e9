package pipeline

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/admission"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

// A Report is one port's part of the daemon's status, in no order.
type Report struct {
	Link         status.Link
	Destinations []status.Destination
	Topics       []status.Topic
	// Dormant has the counts of topics that have long had no stream, by DDS name.
	Dormant map[string]status.Traffic
	// Readers has the remote readers behind the topics' subscribers.
	Readers map[Audience][]rtps.GUID
	// Controllers has only the buckets and queues filled in.
	Controllers map[string]*status.Controller
	Kernel      status.Kernel
	Memory      int
}

// An Audience is a topic, by its DDS name, at one of its subscribers' addresses.
type Audience struct{ Topic, Address string }

// Report describes the pipeline. It must be called through Do.
func (p *Pipeline) Report() Report {
	now, stats, link := p.options.Clock(), p.options.Port.Stats(), p.paths.Link()
	r := Report{
		Link:   p.meters.Link(now, status.Drops{Overrun: stats.ReadDrops, Send: stats.SendErrors, Incomplete: p.intake.Abandoned()}),
		Memory: p.store.Used(), Controllers: map[string]*status.Controller{}, Dormant: p.meters.Dormant(), Readers: map[Audience][]rtps.GUID{},
		Kernel: status.Kernel{DroppedBytes: stats.GateBytes, DroppedPackets: stats.GatePackets, GuardDrops: stats.GuardDrops},
	}
	l := &r.Link
	l.Name, l.Kind, l.Up, l.Hook, l.Gate = p.settings.Interface.Name, "interface", link.Up, link.Hook, "kernel"
	l.MTU, l.Rate = min(cmp.Or(p.settings.Interface.MTU, link.MTU), link.MTU), p.paths.Rate()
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
		if !s.Urgent() {
			waiting.UnaskedSamples = p.protocol.Unasked(s)
		}
		l.Add(waiting)
		if queued[s.Path().Addr()].Add(waiting); !s.Urgent() {
			p.reportTopic(now, &r, topics[s.Writer().Topic()], s, waiting)
			p.reportController(now, &r, s, waiting)
		}
	}
	for path := range p.paths.All() {
		d := path.Status()
		if d.Traffic = *queued[path.Addr()]; d.PerSecond.Acknowledged > 0 {
			d.AnswerSeconds = path.AnswerTime().Seconds()
		}
		r.Destinations = append(r.Destinations, d)
	}
	for w := range p.roster.Writers() {
		if t := topics[w.Topic()]; t != nil && len(w.Streams()) > 0 && !w.GUID().Entity.Builtin() {
			t.Writers, t.Reliable = t.Writers+1, t.Reliable || w.Reliable()
		}
	}
	for name, t := range topics {
		t.UnaskedSamples = 0 // its subscribers wait to be asked about the same samples
		for _, sub := range t.Subscribers {
			t.UnaskedSamples = max(t.UnaskedSamples, sub.UnaskedSamples)
		}
		if name != "" || t.Writers > 0 || l.Opaque > 0 {
			r.Topics = append(r.Topics, *t)
		}
	}
	return r
}

func (p *Pipeline) reportTopic(now time.Duration, r *Report, t *status.Topic, s *roster.Stream, waiting status.Traffic) {
	controller, controlled := s.Controller()
	t.Controller, t.Idle = cmp.Or(t.Controller, controller), t.Idle && waiting.QueuedSamples == 0
	if t.Add(waiting); len(s.Copies()) > 0 {
		return
	}
	sub := status.Subscriber{
		Link: r.Link.Name, Address: s.Path().Addr().String(), Controlled: controlled, Traffic: waiting,
		Acknowledgements: p.acknowledgements(s), SilentSeconds: p.protocol.Silence(now, s).Seconds(),
	}
	if now-s.LastUsed() < roster.GoneTime { // a host that nobody writes to may be as silent as it likes
		sub.SilentSeconds = max(sub.SilentSeconds, s.Path().Silence(now).Seconds())
	}
	_, sub.Polled, sub.Remaining = p.admission.Poll(s)
	audience := Audience{t.DDSName, sub.Address}
	readers, counted := r.Readers[audience]
	if !counted { // all its streams share the counts
		sub.Add(s.Counter().Subscriber())
	}
	for _, rd := range s.Readers() {
		readers = append(readers, rd.GUID())
	}
	r.Readers[audience] = readers
	t.Idle, t.Acknowledgements = t.Idle && !sub.Polled, t.Acknowledgements.Or(sub.Acknowledgements)
	t.AddSubscriber(sub)
}

func (p *Pipeline) acknowledgements(s *roster.Stream) status.Acknowledgements {
	switch w := s.Writer(); {
	case s.BestEffort() && w.Topic() != "":
		return status.AcksBestEffort
	case s.BestEffort(), p.options.Observe, p.settings.Relay, w.Verbatim(intake.Plain):
		return status.AcksUnseen
	}
	return status.AcksCounted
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
