package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
)

// A store accounts for the memory of queues and the repair cache.
type store struct {
	pool        fragment.Pool
	bookkeeping int // samples, deliveries and parcels
	budget      int
	headroom    int // beyond the budget, for discovery, heartbeats and GAPs
	active      int // parcels and deliveries that wait to leave
	recorded    int // samples in the ledger
	wrapped     int // parcels that are pieces of samples
	readers     int

	// A sample that waits on no stream lies on one of these, oldest first. The
	// exception is a recut one that a reader may yet ask for: it must be kept.
	cached shelf // has bytes, for repairs
	spent  shelf // has none, and is only remembered in case of a straggler

	victim        *stream
	victimEvicted int

	spareSamples    spares[sample]
	spareDeliveries spares[delivery]
	spareParcels    spares[parcel]
}

const (
	cacheTime = 3 * time.Second
	spentTime = 10 * time.Second
	maxSpent  = 8192
)

func (m *store) used() int { return m.pool.Used() + m.bookkeeping }

// records returns how many samples without bytes fit in an eighth of the budget.
func (m *store) records() int { return m.budget / 8 / (sampleCost + deliveryCost) }

// A shelf is a list of samples.
type shelf struct {
	first, last *sample
	n           int
}

func (l *shelf) add(now time.Duration, sm *sample) {
	sm.shelf, sm.shelved, sm.prev = l, now, l.last
	if l.last == nil {
		l.first = sm
	} else {
		l.last.next = sm
	}
	l.last = sm
	l.n++
}

func (sm *sample) unshelve() {
	l := sm.shelf
	if l == nil {
		return
	}
	if sm.prev == nil {
		l.first = sm.next
	} else {
		sm.prev.next = sm.next
	}
	if sm.next == nil {
		l.last = sm.prev
	} else {
		sm.next.prev = sm.prev
	}
	sm.shelf, sm.prev, sm.next = nil, nil, nil
	l.n--
}

// shelve puts a sample where it now belongs. It may forget the sample.
func (p *Pipeline) shelve(now time.Duration, sm *sample) {
	w := sm.writer
	sm.unshelve()
	switch {
	case sm.active > 0:
	case !sm.fixed && !sm.leaked || !w.mayRepair():
		p.forget(sm)
	case sm.body.Held() > 0 && sm.seq >= w.acked:
		p.cached.add(now, sm)
	default:
		sm.body.Release(&p.pool)
		if !sm.needed() {
			p.spent.add(now, sm)
		}
	}
}

// needed reports whether a reader may still ask for the sample in our numbers.
func (sm *sample) needed() bool {
	w := sm.writer
	return sm.recorded && (w.beating || w.inherited) && sm.seq >= max(w.acked, w.first)
}

// reshelve looks again at the writer's samples from from to to-1, which have
// been acknowledged or given up by the writer.
func (p *Pipeline) reshelve(now time.Duration, w *writer, from, to int64) {
	for i := w.search(to) - 1; i >= 0 && w.samples.at(i).seq >= from; i-- {
		if sm := w.samples.at(i); sm.shelf != &p.spent && (sm.shelf == nil || sm.seq < w.acked) {
			p.shelve(now, sm)
		}
	}
}

// uncache gives up the bytes of the oldest cached sample.
func (p *Pipeline) uncache(now time.Duration) {
	sm := p.cached.first
	sm.body.Release(&p.pool)
	p.shelve(now, sm)
}

// tidyShelves lets go of what has lain too long, or is too much.
func (p *Pipeline) tidyShelves(now time.Duration) {
	for p.cached.n > 0 && now-p.cached.first.shelved > cacheTime {
		p.uncache(now)
	}
	for p.spent.n > 0 && (p.spent.n > min(maxSpent, p.records()) || now-p.spent.first.shelved > spentTime) {
		if sm := p.spent.first; sm.needed() {
			sm.unshelve()
		} else {
			p.forget(sm)
		}
	}
}

// reserve makes room for n more bytes on the stream s, which may be nil, and
// reports whether there is. The cache goes first, and then the longest queue
// of the destination that holds most. This may forget any sample.
func (p *Pipeline) reserve(now time.Duration, n int, s *stream) bool {
	for p.tidyShelves(now); p.used()+n > p.budget; {
		if p.cached.n > 0 {
			p.uncache(now)
			p.tidyShelves(now)
			continue
		}
		v := p.findVictim()
		if v == nil || v == s && !s.givesUpOldest() {
			return false
		}
		before := v.queuedBytes
		p.evictFrom(now, v, reasonMemory)
		p.victimEvicted += before - v.queuedBytes
	}
	return true
}

func (p *Pipeline) findVictim() *stream {
	if v := p.victim; v != nil && !v.empty() && p.victimEvicted < p.budget/256 {
		return v
	}
	p.victim, p.victimEvicted = nil, 0
	var most *destination
	for _, d := range p.destinations {
		if d.queuedBytes > 0 && (most == nil || d.queuedBytes > most.queuedBytes) {
			most = d
		}
	}
	if most != nil {
		for _, s := range most.streams {
			if p.victim == nil || s.queuedBytes > p.victim.queuedBytes {
				p.victim = s
			}
		}
	}
	return p.victim
}

// oldestWaiting returns the index in the queue of the first sample that has
// not begun to leave, which may be the queue's length.
func (s *stream) oldestWaiting() int {
	i := 0
	for i < s.queue.len() && s.queue.at(i).started {
		i++
	}
	return i
}

// givesUpOldest reports whether the stream prefers what is arriving to the
// oldest that it holds. A reliable one does not while the writer has that
// sample, for its reader can use nothing newer until it has the oldest.
func (s *stream) givesUpOldest() bool {
	if s.parcels.len() > 1 {
		return true
	}
	i := s.oldestWaiting()
	if i >= s.queue.len() {
		return false
	}
	sm := s.queue.at(i).sample
	return (sm.complete() || i+1 < s.queue.len()) && (s.bestEffort || sm.seq < s.writer.first)
}

// evictFrom drops what a stream that is not empty can best spare, with no GAP.
func (p *Pipeline) evictFrom(now time.Duration, s *stream, why reason) {
	switch {
	case s.parcels.len() > 0:
		i := 0
		if s.parcels.len() > 1 && s.parcels.at(0).offset > 0 {
			i = 1
		}
		p.dropParcel(now, s, i, why)
	case s.givesUpOldest():
		p.drop(now, s.queue.at(s.oldestWaiting()), why)
	case s.deferred.len() > 0:
		p.drop(now, s.deferred.back(), why)
	case s.queue.len() > 0:
		p.drop(now, s.queue.back(), why)
	default:
		p.rest(now, s, s.repairs.at(0))
	}
}
