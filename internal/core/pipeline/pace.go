package pipeline

import (
	"math"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/follow"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/shaper"
)

// setPace applies the interface's rate, fixed or followed.
func (p *Pipeline) setPace(now time.Duration) {
	i := p.settings.Interface
	p.followOff()
	link := shaper.Rate{BitsPerSecond: i.Rate, PacketsPerSecond: i.PacketsPerSecond}
	if i.Rate == 0 && !p.settings.Relay && !p.Observe {
		link.BitsPerSecond = i.MaxRate
		p.follow = follow.New(follow.Options{Interface: i.Name, Floor: i.MinRate, Ceiling: i.MaxRate, Probe: i.Probe, Log: p.Log})
	}
	p.sched.SetRate(now, link)
}

// followOff stops following the link. Destinations keep the rates that they have.
func (p *Pipeline) followOff() {
	if p.follow == nil {
		return
	}
	for _, d := range p.destinations {
		d.unfollow()
	}
	p.follow.Close()
	p.follow = nil
}

func (d *destination) unfollow() {
	if d.path != nil {
		d.path.Close()
		d.path = nil
	}
}

// paceDestination sets a destination to the lowest of its rule's rate, its readers' and its path's.
func (p *Pipeline) paceDestination(now time.Duration, d *destination) {
	rate := shaper.Rate{BitsPerSecond: lowerRate(d.rule.Rate, d.readers.rate), PacketsPerSecond: d.rule.PacketsPerSecond}
	if p.follow != nil {
		if d.path == nil {
			d.path = p.follow.Path(now, d.addr)
		}
		rate.BitsPerSecond = lowerRate(rate.BitsPerSecond, d.path.Rate())
	}
	if rate != d.rate {
		d.rate = rate
		d.sched.SetRate(now, rate)
	}
}

// lowerRate returns the lower of two rates, of which 0 is no limit.
func lowerRate(a, b int64) int64 {
	if a == 0 || b == 0 {
		return a + b
	}
	return min(a, b)
}

// pace follows the link at the end of a turn, and returns when to do so again.
func (p *Pipeline) pace(now time.Duration) time.Duration {
	if p.follow == nil {
		return packet.Never
	}
	now = max(now, p.Clock()) // a probe leaves behind this turn's packets
	changed, next := p.follow.Tick(now)
	if changed {
		for _, d := range p.destinations {
			p.paceDestination(now, d)
			if d.path.WantsRoundTrips() {
				d.solicitAnswers()
				d.nameMembers()
			}
		}
	}
	return next
}

// solicitAnswers makes each stream's next heartbeat ask for an answer.
// Cyclone DDS hardly ever asks, on a topic of small samples.
func (d *destination) solicitAnswers() {
	for _, s := range d.streams {
		s.solicit = s.solicit || s.hasBeat && !s.options.Urgent
	}
}

// nameMembers tells a group's path of the hosts that read it.
func (d *destination) nameMembers() {
	if !d.addr.IsMulticast() {
		return
	}
	for _, s := range d.streams {
		for i := range s.writer.matched {
			if e := &s.writer.matched[i]; s.reaches(e.GUID.Prefix, e.Unicast, e.Addr) {
				d.path.Reaches(e.Addr)
			}
		}
	}
}

// room returns how many bytes the kernel should be given now and, if that is
// none, when to ask again.
func (p *Pipeline) room(now time.Duration) (bytes int, retry time.Duration) {
	if p.follow == nil {
		return math.MaxInt, 0
	}
	return p.follow.Room(now, p.Port.Backlog)
}

// paced tells the estimate of a packet that left.
func (s *stream) paced(now time.Duration, wireBytes int) {
	switch path := s.dest.path; {
	case path == nil:
	case s.options.Urgent:
		path.SentUrgent(wireBytes)
	default:
		path.Sent(now, wireBytes)
	}
}

// timed tells the estimate how long a heartbeat took to be answered.
func (d *destination) timed(now, rtt time.Duration) {
	if d.path != nil {
		d.path.RoundTrip(now, rtt)
	}
}

// bestRate returns the most that a destination can get, in bit/s, or 0 if
// that is not known.
func (p *Pipeline) bestRate(d *destination) int64 {
	return lowerRate(p.settings.Interface.Rate, d.rate.BitsPerSecond)
}

func (p *Pipeline) linkRate() status.Rate {
	if p.follow != nil {
		return p.follow.Status()
	}
	return fixedRate(p.settings.Interface.Rate)
}

func (p *Pipeline) destinationRate(d *destination) status.Rate {
	if rate := d.readers.rate; rate != 0 && rate == p.bestRate(d) && rate != p.settings.Interface.Rate {
		return status.Rate{BitsPerSecond: float64(rate), Source: "reader"}
	}
	if d.path != nil && (d.rule.Rate == 0 || d.rate.BitsPerSecond < d.rule.Rate) {
		return d.path.Status()
	}
	return fixedRate(p.bestRate(d))
}

func fixedRate(bitsPerSecond int64) status.Rate {
	if bitsPerSecond == 0 {
		return status.Rate{Source: "none"}
	}
	return status.Rate{BitsPerSecond: float64(bitsPerSecond), Source: "fixed"}
}
