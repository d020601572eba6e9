package shaper

import "time"

// Cost is what a packet is charged.
type Cost struct {
	// WireBytes counts against the rates. It includes all headers.
	WireBytes int
	// MessageBytes counts against the controller: a token for each BytesPerToken
	// or part of it, on credit if the bucket has too few. 0 pays no token.
	MessageBytes int
}

// openPacket is the state between Next and Sent.
type openPacket struct {
	opener     *Flow
	companions []*Flow
	filled     bool // some flow has put bytes in it
}

// owes reports whether the packet has yet to be paid from b, which must not leak before then.
func (p *openPacket) owes(b *bucket) bool {
	return p.filled && p.opener.account != nil && p.opener.account.bucket == b
}

// Companion returns another flow that may add to the open packet at no further
// token, or nil. It offers each flow once; stop asking when the packet is full.
func (s *Scheduler) Companion(now time.Duration) *Flow {
	s.advance(now)
	opener := s.packet.opener
	if opener == nil || opener.lane == nil {
		return nil
	}
	for flows := &opener.lane.flows; !flows.empty(); {
		f := flows.first().owner
		flows.remove(&f.inLane)
		f.offered = true
		if f != opener {
			s.packet.companions = append(s.packet.companions, f)
			return f
		}
	}
	return nil
}

// Took says that the flow, which Next or Companion returned, put bytes in the
// open packet. Follow it with Ready or Idle.
func (f *Flow) Took(bytes int) {
	if p := &f.dest.s.packet; f == p.opener || f.offered {
		f.took = int32(min(int64(f.took)+clampSize(bytes), hugePacket))
		p.filled = true
	}
}

// Sent closes the open packet and charges for it. The flow that opened it pays
// for the headers. With no open packet, only the link is charged.
func (s *Scheduler) Sent(now time.Duration, c Cost) {
	now = s.advance(now)
	size := clampSize(c.WireBytes)
	s.pacer.spend(now, size)
	f := s.packet.opener
	if f == nil {
		return
	}
	d, g := f.dest, f.group
	if d.pacer.limited() {
		d.pacer.spend(now, size)
		d.urgency.record(g.level.urgent, d.data() != nil, size, urgentWeight)
	}
	s.urgency.record(g.level.urgent, !s.levels.empty(), size, urgentWeight)
	g.budgeted.record(f.timed(), !g.fair.empty(), size, budgetWeight)
	g.used, g.lastSize, g.turn = g.used+size, size, s.nextTurn()

	if f.account != nil {
		// The token was in hand when the packet was opened, so it is spent before any newer one is capped.
		f.account.bucket.pay(c)
	}
	f.catchUp()
	own := size
	for _, companion := range s.packet.companions {
		own -= int64(companion.took)
	}
	f.charge(max(own, int64(f.took), 1))
	for _, companion := range s.packet.companions {
		if companion.took > 0 {
			companion.charge(int64(companion.took))
		}
	}
	s.closePacket()
	if !f.inGroup.queued() {
		g.refresh()
	}
}

func (f *Flow) charge(bytes int64) {
	if !f.timed() {
		f.used += bytes
	}
	if f.turn = f.dest.s.nextTurn(); f.account != nil && !f.account.c.params.batched() {
		f.tokenTurn = f.turn
	}
}

// closePacket puts the flows of the open packet, sent or abandoned, back in their places.
func (s *Scheduler) closePacket() {
	p := &s.packet
	opener := p.opener
	if opener == nil {
		return
	}
	opener.catchUp()
	p.opener, p.filled = nil, false
	opener.alight()
	for i, f := range p.companions {
		f.alight()
		p.companions[i] = nil
	}
	p.companions = p.companions[:0]
	opener.refreshBucket()
}

func (f *Flow) alight() {
	leftLane := f.offered
	f.offered, f.took = false, 0
	switch {
	case !f.ready:
	case leftLane || f.account != nil:
		f.file()
	default:
		f.group.enter(f)
	}
}

func clampSize(bytes int) int64 { return int64(min(max(bytes, 0), hugePacket)) }

// Left says that packets of so many bytes, already charged by Sent, reached the
// link only at now. A caller that sends in batches calls it after each, so that
// a batch which was held up and the next one do not make a burst.
func (s *Scheduler) Left(now time.Duration, wireBytes int) {
	s.pacer.bits.left(s.advance(now), 8*clampSize(wireBytes))
}
