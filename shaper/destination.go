package shaper

import (
	"slices"
	"time"
)

// A Destination is a host or a multicast group. Destinations share the link equally.
type Destination struct {
	s        *Scheduler
	pacer    pacer
	parked   bool // out of contention until its pacer allows a packet
	timer    timer
	ready    int // flows with something to send
	urgent   group
	urgency  precedence
	groups   []*group // of data, highest priority first
	accounts []*account
	flows    []*Flow
	lanes    map[laneKey]*lane
}

// NewDestination adds a destination, with a rate of its own beneath the link's.
func (s *Scheduler) NewDestination(now time.Duration, r Rate) *Destination {
	d := &Destination{s: s, lanes: map[laneKey]*lane{}}
	d.urgent = group{level: &s.urgent, dest: d}
	d.urgent.inLevel.owner = &d.urgent
	d.timer.init(func() { d.setParked(false) })
	d.SetRate(now, r)
	return d
}

// SetRate changes the destination's rate, with effect on the present wait too.
func (d *Destination) SetRate(now time.Duration, r Rate) {
	d.pacer.setRate(d.s.advance(now), r)
	d.setParked(false)
}

// SetBatch lets the destination's packets leave in batches of span of its bit
// rate, and so in bursts of up to a millisecond more. That saves wake-ups, and
// delays nothing while a longer queue stands on the way. 0 restores the default.
func (d *Destination) SetBatch(span time.Duration) { d.pacer.bits.batch = min(span, time.Second) }

// Close closes the destination's flows and forgets its buckets. It must get no new flows.
func (d *Destination) Close(now time.Duration) {
	d.s.advance(now)
	for len(d.flows) > 0 {
		d.flows[len(d.flows)-1].Close(now)
	}
	for len(d.accounts) > 0 {
		d.accounts[0].c.forget(d.accounts[0])
	}
}

func (d *Destination) setParked(parked bool) {
	if d.parked == parked {
		return
	}
	if d.parked = parked; parked {
		d.s.timers.set(&d.timer, d.pacer.due(), d.pacer.alarm())
	} else {
		d.s.timers.stop(&d.timer)
	}
	d.urgent.refresh()
	for _, g := range d.groups {
		g.refresh()
	}
	for _, a := range d.accounts {
		if a.bucket != &a.own {
			a.bucket.catchUp()
			a.refresh()
			a.bucket.refresh()
		}
	}
}

// data returns the group of the highest priority that has a contender, or nil.
func (d *Destination) data() *group {
	for _, g := range d.groups {
		if !g.empty() {
			return g
		}
	}
	return nil
}

func (d *Destination) account(c *Controller) *account {
	for _, a := range d.accounts {
		if a.c == c {
			return a
		}
	}
	return nil
}

// joinGroup returns the group for a flow with these options. Pair it with quitGroup.
func (d *Destination) joinGroup(o *FlowOptions) *group {
	if o.Urgent {
		return &d.urgent
	}
	i := 0
	for i < len(d.groups) && d.groups[i].level.priority > o.Priority {
		i++
	}
	if i == len(d.groups) || d.groups[i].level.priority != o.Priority {
		l := d.s.byPriority[o.Priority]
		if l == nil {
			l = &level{priority: o.Priority}
			l.inLink.owner = l
			d.s.byPriority[o.Priority] = l
		}
		l.users++
		g := &group{level: l, dest: d, used: l.clock - sparseCredit}
		g.inLevel.owner = g
		d.groups = slices.Insert(d.groups, i, g)
	}
	d.groups[i].users++
	return d.groups[i]
}

func (d *Destination) quitGroup(g *group) {
	if g == &d.urgent {
		return
	}
	if g.users--; g.users > 0 {
		return
	}
	d.groups = without(d.groups, g)
	if g.level.users--; g.level.users == 0 {
		delete(d.s.byPriority, g.level.priority)
	}
}
