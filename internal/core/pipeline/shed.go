package pipeline

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/rtps"
)

// shedding is what a stream keeps for its policy.
type shedding struct {
	load      policy.Load
	round     int64
	keysShown bool // its last sample had a key hash
	unshed    int  // changes that might let a sample go, since the last look
}

// promiseOf returns the part of a contract that a writer's announcement gives.
func promiseOf(e *discovery.Endpoint) policy.Contract {
	c := policy.Contract{Topic: policy.State, Durable: e.Durable, Lifespan: e.Lifespan, Lease: e.ManualLease}
	switch {
	case config.Protected(e.Topic):
		c.Topic = policy.Discovery
	case config.IsService(e.Topic):
		c.Topic = policy.Service
	case config.IsEventStream(e.Topic):
		c.Topic = policy.Events
	}
	return c
}

func (s *stream) contract() policy.Contract {
	w := s.writer
	c := w.promise
	switch {
	case s.keysShown:
		c.Keys = policy.KeysShown
	case !w.guid.Entity.Keyed():
		c.Keys = policy.Unkeyed
	}
	if s.bestEffort {
		c.Delivery = policy.BestEffort
	}
	switch history := w.history; {
	case history == rtps.KeepAll:
		c.History = policy.KeepAll
	case history == rtps.KeepLast, w.overwrites, w.named && w.dialect().History == rtps.KeepLast:
		c.History = policy.KeepLast
	}
	return c
}

func (w *writer) dropRule() policy.Rule {
	return policy.Rule{KeepLatest: w.rule.KeepLatest, MaxAge: w.rule.MaxAge}
}

// overloaded reports whether the link, and nothing that the user chose, holds the stream back.
func (s *stream) overloaded() bool { return s.load.Overloaded() && s.controller == nil && !s.polled }

// noteArrival tells the load of a sample that is about to be queued.
func (s *stream) noteArrival(now time.Duration) {
	backlog, waited := 0, time.Duration(0)
	if i := s.oldestWaiting(); i < s.queue.len() {
		backlog, waited = s.queuedBytes, now-s.queue.at(i).arrived
		for j := range i {
			// What has left of these is no backlog, or a large sample would hide a slow rise.
			d := s.queue.at(j)
			backlog -= min(d.charged, int(d.todo.At(0).From-1)*int(d.sample.cut.FragmentSize))
		}
	}
	s.load = s.load.Arrival(now, backlog, waited)
}

func (d *delivery) expendable() bool { return !d.started && d.copied == 0 && d.sample.droppable }

func (s *stream) expired(now time.Duration, d *delivery) bool {
	age := s.writer.promise.Expiry(s.writer.dropRule())
	return age > 0 && now-d.arrived >= age && d.expendable()
}

// shed drops the queued samples that the topic's rule, or overload, condemns.
func (p *Pipeline) shed(now time.Duration, s *stream) {
	age := s.writer.rule.MaxAge
	for i := 0; age > 0 && i < s.queue.len() && now-s.queue.at(i).arrived >= age; {
		if s.expired(now, s.queue.at(i)) {
			p.skipQueued(now, s.queue.at(i), reasonMaxAge)
		} else if i++; s.writer.promise.Durable {
			s.unshed = s.queue.len()
			break
		}
	}
	// A look costs the length of the queue, so a long one gets fewer.
	if s.queue.len() > 1 && s.unshed*8 >= s.queue.len()-8 {
		p.thin(now, s)
	}
}

// thin drops the samples that newer ones have made stale since the last look.
func (p *Pipeline) thin(now time.Duration, s *stream) {
	rule, changed := s.writer.dropRule(), s.unshed > 0
	if s.unshed = 0; !changed || rule == (policy.Rule{}) && !s.overloaded() {
		return
	}
	view := p.viewOf(s, &s.queue)
	policy.Shed(now, s.contract(), rule, policy.Queue{Samples: view, Overloaded: s.overloaded(), Round: s.round})
	for i := len(view) - 1; i >= 0; i-- {
		switch d := s.queue.at(i); view[i].Fate {
		case policy.Superseded:
			s.load = s.load.Dropped(now)
			p.skipQueued(now, d, reasonSuperseded)
		case policy.BeyondKeepLatest:
			p.skipQueued(now, d, reasonKeepLatest)
		case policy.BeyondMaxAge:
			p.skipQueued(now, d, reasonMaxAge)
		}
	}
}

// beginRound notes that the sample at the head of the queue begins to leave.
func (p *Pipeline) beginRound(s *stream, seq int64) {
	if seq > s.round && (s.overloaded() || s.writer.rule.KeepLatest > 0) {
		s.round = policy.RoundEnd(s.contract(), p.viewOf(s, &s.queue))
	}
}

// viewOf describes a list to policy. The result is valid until the next call.
func (p *Pipeline) viewOf(s *stream, list *deque[delivery]) []policy.Sample {
	p.view = slices.Grow(p.view[:0], list.len())
	for i := range list.len() {
		d := list.at(i)
		sm := d.sample
		p.view = append(p.view, policy.Sample{
			Seq: sm.seq, Arrived: d.arrived, Instance: sm.instance,
			Fixed: !d.expendable(), Whole: sm.complete(), Abandoned: d.abandoned || sm.seq < s.writer.first,
		})
	}
	return p.view
}

// noteAbandoned notes that the writer has given up the samples from from to
// to-1, for one reader or, if that is nil, for all.
func (p *Pipeline) noteAbandoned(s *stream, reader *member, from, to int64) {
	if reader != nil {
		from = max(from, reader.since+1) // it was never owed the earlier ones
	}
	for _, list := range [...]*deque[delivery]{&s.queue, &s.deferred} {
		for i := search(list, from); i < list.len() && list.at(i).sample.seq < to; i++ {
			list.at(i).abandoned = true
			s.unshed++
			if reader == nil || len(s.audience) == 1 {
				s.noteOverwrite(list.at(i).sample.seq)
			}
		}
	}
}

// noteOverwrite notes that the writer has given up a sample that is still here.
// Only KEEP_LAST does that to a reader which has not acknowledged it.
func (s *stream) noteOverwrite(seq int64) {
	w := s.writer
	if !w.overwrites && w.promise.Lifespan == 0 && seq > s.highest && seq >= s.acked() {
		w.overwrites = slices.ContainsFunc(s.audience, func(m *member) bool { return m.reliable && m.since < seq })
	}
}
