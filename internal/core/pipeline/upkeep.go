package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

// sweepEvery is also the span of the rates in the status.
const sweepEvery = time.Second

// followChanges takes in what discovery and the poll table have learnt, and
// returns when to do so again at the latest.
func (p *Pipeline) followChanges(now time.Duration) time.Duration {
	next := p.roster.Follow(now, p.backlog.Busy)
	if !p.options.Observe {
		p.admission.FollowPolls(now)
	}
	p.applyChanges(now)
	return next
}

// applyChanges tells the other parts of each writer that has changed in the roster.
func (p *Pipeline) applyChanges(now time.Duration) {
	for w := p.roster.Changed(); w != nil; w = p.roster.Changed() {
		if p.options.Observe {
			continue
		}
		for _, s := range w.Streams() {
			if p.agenda.Touch(s); s.JustDeserted(now) {
				p.backlog.Purge(now, s, meter.Unmatched)
			}
		}
		p.protocol.Recount(now, w)
		p.admission.Refilter(now, w)
	}
}

// followLink lets the automatic rate measure, and returns when to do so again.
func (p *Pipeline) followLink() time.Duration {
	changed, next := p.paths.Follow(p.options.Clock)
	if !changed {
		return next
	}
	for s := range p.roster.Streams() {
		if !s.Path().WantsRoundTrips() || s.Urgent() {
			continue
		}
		p.protocol.Solicit(s) // on a topic of small samples, a writer may hardly ever ask
		for _, rd := range s.Readers() {
			if s.Multicast() {
				s.Path().Reaches(rd.Addr())
			}
		}
	}
	return next
}

// tick renews the hook's lease, and does what is due about as often.
func (p *Pipeline) tick(now time.Duration) {
	from := now
	if p.renewAt = now + packet.RenewEvery; p.frames == p.framesAtTick && p.egress.Idle() && p.renewed >= 0 {
		// It dozes until the pulse, unless a frame comes first.
		from, p.renewAt = now+packet.RenewEvery, now.Truncate(packet.DozeTime)+packet.DozeTime
	}
	p.framesAtTick = p.frames
	lapsed := p.state != released && p.options.Port.Renew(from) && p.renewed >= 0 && !p.options.Observe
	if lapsed {
		// Otherwise the hooks were off, with the interface.
		if pause := p.options.Clock() - p.renewed; pause > store.SuspectPause {
			p.options.Log.Warn("the data path was held up, and traffic went by unshaped", "link", p.settings.Interface.Name, "for", pause)
		}
		p.resume()
	}
	p.checkHearing(now, lapsed)
	p.renewed = now
	p.store.Renewed(now, lapsed || p.paths.Link().Hook == "")
	if p.paths.Check(now) {
		p.reconfigure(now)
	}
	if p.sweepDue(now) {
		p.sweep(now)
	}
}

// sweepDue allows for the jitter of a tick that comes a second after another.
func (p *Pipeline) sweepDue(now time.Duration) bool { return now-p.swept >= sweepEvery-sweepEvery/50 }

// resume copes with a lapse, in which the writers' own packets went by.
func (p *Pipeline) resume() {
	// What waits to be read is older than what went by. No port's queue is this long.
	for range 1 << 17 {
		if _, ok := p.options.Port.Read(); !ok {
			break
		}
		p.meters.Dropped(meter.Overrun)
	}
	for w := range p.roster.Writers() {
		p.protocol.Lapse(w)
		p.backlog.History(w).Lapse()
	}
}

// sweep forgets what is idle, and turns counts into rates.
func (p *Pipeline) sweep(now time.Duration) {
	for s := range p.roster.Streams() {
		p.backlog.Sweep(now, s)
		p.protocol.Sweep(s)
	}
	p.roster.Sweep(now, p.swept, holders{p})
	p.sorter.Sweep(now)
	p.paths.Sweep(now)
	p.meters.Sweep(now, now-p.swept)
	p.store.Tidy(now)
	p.store.Trim()
	p.swept = now
}

// holders are the parts together, as roster.Holders.
type holders struct{ *Pipeline }

func (p holders) Busy(s *roster.Stream) bool { return p.backlog.Busy(s) }

func (p holders) Awaited(w *roster.Writer) bool {
	h := p.backlog.History(w)
	from := p.protocol.Writer(w).Unsettled(h.Inherited())
	return from != reliability.None && h.Recut(from) && !p.options.Directory.Gone(w.GUID())
}

func (p holders) CloseStream(now time.Duration, s *roster.Stream) {
	p.backlog.CloseStream(now, s)
	p.admission.CloseStream(s)
	p.protocol.CloseStream(s)
	p.egress.CloseStream(now, s)
	p.agenda.Remove(s)
}

func (p holders) CloseWriter(_ time.Duration, w *roster.Writer) {
	p.backlog.CloseWriter(w)
	p.admission.CloseWriter(w)
	p.protocol.CloseWriter(w)
}
