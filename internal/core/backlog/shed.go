package backlog

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
)

// shedding is what a queue keeps for its policy.
type shedding struct {
	load    policy.Load
	round   int64
	stride  policy.Stride
	begunAt time.Duration // when a sample last began to leave
	polled  bool          // its subscriber asks for each sample
	changes int           // that might let a sample go, since the last look
}

var reasons = [...]meter.Reason{policy.Superseded: meter.Superseded, policy.BeyondKeepLatest: meter.KeepLatest, policy.BeyondMaxAge: meter.MaxAge}

func (q *queue) rule() policy.Rule {
	r := q.Writer().Rule()
	return policy.Rule{KeepLatest: r.KeepLatest, MaxAge: r.MaxAge}
}

// linkLoad returns the load, if it is the link that holds the stream back and not the user.
func (q *queue) linkLoad() policy.Load {
	if _, controlled := q.Controller(); controlled || q.polled {
		return policy.Load{}
	}
	return q.load
}

// undecided reports whether the queue would lose samples if it knew which are stale.
func (q *queue) undecided() bool {
	n, keep := q.samples.Len(), q.Writer().Rule().KeepLatest
	return n > 1 && (q.held > 1 || q.linkLoad().Overloaded() || keep > 0 && n > keep) && q.Contract().NeedsWritersWord()
}

// oldestWaiting returns the index of the first sample that has not begun to leave,
// which may be the number of samples.
func (q *queue) oldestWaiting() int {
	i := 0
	for i < q.samples.Len() && q.samples.At(i).stage == leaving {
		i++
	}
	return i
}

// noteArrival tells the load of a sample that is about to be queued.
func (b *Backlog) noteArrival(now time.Duration, q *queue) {
	backlog, waited := q.backlog(now)
	if o := b.leftBehind(q); o != nil {
		if q.samples.Len() == 0 && !q.load.Overloaded() {
			q.load = o.load // it is the same load, by another way
		}
		bytes, longer := o.backlog(now)
		backlog, waited = backlog+bytes, max(waited, longer)
	}
	q.load = q.load.Arrival(now, backlog, waited)
}

// backlog returns the bytes still to leave and the longest wait, if any sample has yet to begin.
func (q *queue) backlog(now time.Duration) (backlog int, waited time.Duration) {
	if i := q.oldestWaiting(); i < q.samples.Len() {
		backlog, waited = q.bytes-q.spareBytes, now-q.samples.At(i).arrived
		for j := range i {
			// What has left of a large sample would hide a slow rise.
			e := q.samples.At(j)
			left, _ := e.sample.Cut().Bytes(e.todo.At(0))
			backlog -= int(left)
		}
	}
	return backlog, waited
}

// begin notes that the sample at the head of the queue begins to leave.
func (b *Backlog) begin(now time.Duration, q *queue, e *Entry) {
	q.begunAt = now
	b.protocol.Begin(now, q.Stream)
	if c := q.Contract(); e.seq > q.round && c.Anonymous() && (q.linkLoad().Overloaded() || q.rule().KeepLatest > 0) {
		b.view = b.view[:0]
		end := policy.RoundEnd(c, b.viewOf(q, 0, waiting))
		q.round, q.stride = end, q.stride.Next(end-q.round)
	}
}

func (e *Entry) expendable() bool { return e.stage <= waiting && e.sample.Droppable() }

func (q *queue) expired(now time.Duration, e *Entry) bool {
	age := q.Writer().Promise().Expiry(q.rule())
	return age > 0 && now-e.arrived >= age && e.stage == waiting && e.expendable()
}

// Shed drops the queued samples that the topic's rule, or overload, condemns. A
// look costs the length of the queue, so unless exact is set a long one gets fewer.
func (b *Backlog) Shed(now time.Duration, s *roster.Stream, exact bool) {
	q := b.queue(s)
	if q.sealed != nil {
		b.shedSealed(now, q)
	}
	rule := q.rule()
	for i := 0; rule.MaxAge > 0 && i < q.samples.Len() && now-q.samples.At(i).arrived >= rule.MaxAge; {
		if q.expired(now, q.samples.At(i)) {
			b.skip(now, q, i, meter.MaxAge)
		} else if i++; s.Writer().Promise().Durable {
			q.changes = q.samples.Len() // what is newer decides
			break
		}
	}
	n, load := q.samples.Len(), q.linkLoad()
	if n < 2 || q.changes == 0 || !exact && q.changes*8 < n-8 {
		return
	}
	if q.changes = 0; rule == (policy.Rule{}) && !load.Overloaded() && s.Writer().Promise().Lifespan == 0 {
		return
	}
	b.view = b.view[:0]
	b.judge(now, q, load, b.viewOf(q, 0, waiting))
	if o := b.leftBehind(q); o != nil {
		b.view = b.view[:0]
		b.viewOf(o, 0, waiting)
		b.judge(now, o, load, b.viewOf(q, 0, waiting))
	}
}

// leftBehind returns the queue in which a writer's older samples for the same
// readers wait, after it has turned to multicast or back, or nil.
func (b *Backlog) leftBehind(q *queue) *queue {
	for _, other := range q.related() {
		o := b.queue(other)
		_, controlled := other.Controller()
		if !controlled && o.samples.Len() > 0 && o.samples.Back().seq < q.carried.From && !o.samples.Back().repeated && !o.samples.Back().sample.Resent() &&
			!slices.ContainsFunc(other.Readers(), func(rd *roster.Reader) bool { return !slices.Contains(q.Readers(), rd) }) {
			return o
		}
	}
	return nil
}

// judge drops what policy condemns of a queue, whose samples are the first in the view.
func (b *Backlog) judge(now time.Duration, q *queue, load policy.Load, view []policy.Sample) {
	policy.Shed(now, q.Contract(), q.rule(), policy.Queue{Samples: view, Load: load, Round: q.round, SentAt: q.begunAt, Stride: q.stride})
	for i := q.samples.Len() - 1; i >= 0; i-- {
		fate := view[i].Fate
		if q.samples.At(i).passed = view[i].Passed; fate == policy.Superseded && q.load.Overloaded() {
			q.load = q.load.Dropped(now)
		}
		if fate != policy.Keep {
			b.skip(now, q, i, reasons[fate])
		}
	}
}

// Reconsider makes the next Shed look at the whole queue, after a change of rules.
func (b *Backlog) Reconsider(s *roster.Stream) {
	q := b.queue(s)
	q.changes = q.samples.Len()
	b.agenda.Touch(s)
}

// viewOf adds the samples from the given index on to b.view, and returns that.
// Policy may drop only those of one stage.
func (b *Backlog) viewOf(q *queue, from int, only stage) []policy.Sample {
	first, _, _ := q.writer.protocol.Heartbeat()
	for i := from; i < q.samples.Len(); i++ {
		e := q.samples.At(i)
		b.view = append(b.view, policy.Sample{
			Seq: e.seq, Arrived: e.arrived, Instance: e.sample.Instance(), Passed: e.passed,
			Fixed: e.stage != only || !e.expendable(), Abandoned: e.abandoned || e.seq < first,
			// The filter decides at a sample's first fragment, with the rest on its way.
			Whole: only == held || e.sample.Complete(),
		})
	}
	return b.view
}
