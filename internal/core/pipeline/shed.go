package pipeline

import "time"

// A queue that would take longer than burstDelay to leave is congested. From
// then on it keeps only congestedDelay of samples, until it has stood empty
// for calmTime or has needed no shedding for congestionTime.
const (
	burstDelay     = 250 * time.Millisecond
	congestedDelay = 20 * time.Millisecond
	calmTime       = 50 * time.Millisecond
	congestionTime = time.Second
)

type congestion struct {
	congestedUntil time.Duration
	emptied        time.Duration // when the queue last became empty
	unshed         int           // changes that might let a sample go, since the last look
}

func (s *stream) noteArrival(now time.Duration) {
	if s.queue.len() == 0 && now-s.emptied > calmTime {
		s.congestedUntil = 0
	}
}

func (d *delivery) expendable() bool { return !d.started && d.copied == 0 && d.sample.droppable }

func (s *stream) expired(now time.Duration, d *delivery) bool {
	age := s.writer.rule.MaxAge
	return age > 0 && now-d.arrived >= age && d.expendable()
}

// shed drops the queued samples that the topic's rule, or congestion, condemns.
func (p *Pipeline) shed(now time.Duration, s *stream) {
	rule := &s.writer.rule
	for i := 0; rule.MaxAge > 0 && i < s.queue.len() && now-s.queue.at(i).arrived >= rule.MaxAge; {
		if s.expired(now, s.queue.at(i)) {
			p.skipQueued(now, s, i, reasonMaxAge)
		} else {
			i++
		}
	}
	// A look costs the length of the queue, so a long one gets fewer.
	if s.queue.len() > 1 && s.unshed*8 >= s.queue.len()-8 {
		p.thin(now, s)
	}
}

// thin drops the samples that newer ones have made stale since the last look.
func (p *Pipeline) thin(now time.Duration, s *stream) {
	if s.unshed == 0 {
		return
	}
	s.unshed = 0
	if n := s.writer.rule.KeepLatest; n > 0 {
		p.keepLatest(now, s, n, reasonKeepLatest)
	}
	if s.controller == nil && !s.writer.protected && !s.polled && p.congested(now, s) {
		p.supersede(now, s)
	}
}

func (p *Pipeline) congested(now time.Duration, s *stream) bool {
	i := s.oldestWaiting()
	if i >= s.queue.len()-1 {
		return false
	}
	wait := now - s.queue.at(i).arrived
	if rate := p.bestRate(s.dest); rate > 0 {
		bytes := s.queuedBytes - deliveryCost*s.queue.len()
		for j := range i {
			bytes -= s.queue.at(j).charged
		}
		wait = max(wait, time.Duration(float64(bytes)*8/float64(rate)*float64(time.Second)))
	}
	if wait <= congestedDelay || wait <= burstDelay && now >= s.congestedUntil {
		return false
	}
	s.congestedUntil = now + congestionTime
	return true
}

// supersede lets newer samples win.
func (p *Pipeline) supersede(now time.Duration, s *stream) {
	w := s.writer
	if !s.bestEffort {
		for i := min(s.search(w.first), s.queue.len()-1) - 1; i >= 0; i-- {
			if d := s.queue.at(i); d.expendable() {
				p.skipQueued(now, s, i, reasonSuperseded)
			}
		}
		return
	}
	p.keepLatest(now, s, 1, reasonSuperseded)
}

// keepLatest drops the samples for which n newer ones of the same instance are
// waiting whole. Where the wire hides the key, all are of one instance.
func (p *Pipeline) keepLatest(now time.Duration, s *stream, n int, why reason) {
	clear(p.instances)
	for i := s.queue.len() - 1; i >= 0; i-- {
		d := s.queue.at(i)
		switch sm := d.sample; {
		case !d.expendable():
		case p.instances[sm.instance] < n:
			if sm.complete() {
				p.instances[sm.instance]++
			}
		case s.bestEffort && s.writer.mayRepair():
			p.drop(now, s, i, why) // no GAP: that would reach a reliable reader on the same host
		default:
			p.skipQueued(now, s, i, why)
		}
	}
}
