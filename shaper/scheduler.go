package shaper

import "time"

// A Scheduler decides who sends the next packet on one link, and when. It and
// all that is made from it belong to one goroutine.
type Scheduler struct {
	now        time.Duration
	turns      uint64
	pacer      pacer
	timers     timers
	urgent     level
	urgency    precedence
	levels     queue[level] // those with a contender
	byPriority map[int]*level
	packet     openPacket
}

// New returns a scheduler for a link of the given rate.
func New(link Rate) *Scheduler {
	s := &Scheduler{urgent: level{urgent: true}, byPriority: map[int]*level{}}
	s.SetRate(0, link)
	return s
}

// SetRate changes the link's rate, with effect on the present wait too.
func (s *Scheduler) SetRate(now time.Duration, r Rate) { s.pacer.setRate(s.advance(now), r) }

// Next opens a packet and returns the flow that starts it, or nil if none may
// send now. Nothing is charged until Sent: the caller may instead call Idle on
// the flow and ask again.
func (s *Scheduler) Next(now time.Duration) *Flow {
	now = s.advance(now)
	s.closePacket()
	if s.pacer.due() > now {
		return nil
	}
	g := s.choose()
	if g == nil {
		return nil
	}
	s.packet.opener = g.first()
	return s.packet.opener
}

// Wake returns when to call Next again: now if it would succeed, and Never if
// nothing waits or only a trigger can help. At high rates the time is up to a
// millisecond after the first at which Next would succeed, so that one wake-up
// serves several packets. Wake abandons an open packet.
func (s *Scheduler) Wake(now time.Duration) time.Duration {
	now = s.advance(now)
	s.closePacket()
	wake := now
	if s.choose() == nil {
		wake = s.timers.nextAlarm()
	}
	if s.pacer.due() > wake {
		return s.pacer.alarm()
	}
	return wake
}

// choose returns the group whose turn it is, or nil. It parks the destinations
// that it finds to be ahead of their own rate.
func (s *Scheduler) choose() *group {
	for {
		s.timers.run(s.now)
		var g *group
		switch data := s.levels.first(); {
		case !s.urgent.groups.empty() && (data == nil || s.urgency.holds()):
			g = s.urgent.first()
		case data != nil:
			g = data.owner.first()
		default:
			return nil
		}
		d := g.dest
		if d.pacer.due() > s.now {
			d.setParked(true)
			continue
		}
		// The destination's own rate is contended apart from the link's.
		if d.pacer.limited() && !d.urgent.empty() {
			if data := d.data(); data != nil && !d.urgency.holds() {
				return data
			}
			return &d.urgent
		}
		return g
	}
}

// advance returns the time, which never goes back.
func (s *Scheduler) advance(now time.Duration) time.Duration {
	s.now = max(s.now, now)
	return s.now
}

func (s *Scheduler) nextTurn() uint64 {
	s.turns++
	return s.turns
}
