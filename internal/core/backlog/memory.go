package backlog

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/meter"
)

type memory struct {
	pieces int // datagrams that are pieces of samples
	// Finding the longest queue is slow, so it stays the victim for a small part of the budget.
	victim  *queue
	evicted int
}

// A destination is the queues toward one host or group.
type destination struct {
	queues []*queue
	bytes  int
}

// Fit brings the queues within the budget, after that has shrunk.
func (b *Backlog) Fit(now time.Duration) { b.reserve(now, 0, nil) }

// reserve makes room for n more bytes on a queue, which may be nil, and reports
// whether there is. The cache goes first, and then the longest queue of the
// destination that holds most.
func (b *Backlog) reserve(now time.Duration, n int, q *queue) bool {
	for b.store.Tidy(now); !b.store.Fits(n); b.store.Tidy(now) {
		if b.store.Evict(now) > 0 {
			continue
		}
		v := b.findVictim()
		if v == nil || v == q && q.spareBytes == 0 && !q.givesUpOldest() {
			return false
		}
		before := v.bytes
		b.evict(now, v, meter.Memory)
		b.evicted += before - v.bytes
	}
	return true
}

func (b *Backlog) findVictim() *queue {
	if v := b.victim; v != nil && !v.empty() && b.evicted < b.store.Budget()/256 {
		return v
	}
	b.victim, b.evicted = nil, 0
	most := &destination{}
	for _, d := range b.destinations {
		if d.bytes > most.bytes {
			most = d
		}
	}
	for _, q := range most.queues {
		if b.victim == nil || q.bytes > b.victim.bytes {
			b.victim = q
		}
	}
	return b.victim
}

// givesUpOldest reports whether the stream prefers what is arriving to the oldest
// that it holds. A reliable one does not while the writer has that sample, for its
// reader can use nothing newer until it has the oldest.
func (q *queue) givesUpOldest() bool {
	i := q.oldestWaiting()
	if q.datagrams.Len() > 1 || i >= q.samples.Len() {
		return q.datagrams.Len() > 1
	}
	e := q.samples.At(i)
	first, _, _ := q.writer.protocol.Heartbeat()
	return (e.sample.Complete() || i+1 < q.samples.Len()) && (q.BestEffort() || e.seq < first)
}

// evict drops what a queue that is not empty can best spare, with no GAP.
func (b *Backlog) evict(now time.Duration, q *queue, why meter.Reason) {
	switch {
	case q.pass != nil:
		b.dropSpare(now, q, q.pass)
	case q.spares.Len() > 0:
		b.dropSpare(now, q, q.spares.At(0))
	case q.sealed != nil && b.evictSealedSample(q, why):
	case q.datagrams.Len() > 0:
		q.Counter().Dropped(why)
		if q.datagrams.Len() > 1 && q.datagrams.At(0).offset > 0 {
			b.removeDatagram(q, 1)
		} else {
			b.removeDatagram(q, 0)
		}
	case q.givesUpOldest():
		b.drop(now, q, q.oldestWaiting(), why)
	case q.samples.Len() > 0:
		b.drop(now, q, q.samples.Len()-1, why)
	default:
		b.finish(now, q, q.repairs.At(0))
	}
}
