package store

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

const (
	// CacheTime is how long an unacknowledged sample is cached: a period of the slowest
	// heartbeat. One that was recut stays while its writer has it and memory allows.
	CacheTime = 3 * time.Second
	// StragglerTime is how long the cut of a sample that nobody needs is kept, in
	// case of a NACK that a deep queue has delayed.
	StragglerTime = 10 * time.Second
	maxStragglers = 8192
)

// A Store accounts for all the memory of a port's queues.
type Store struct {
	ledger packet.Ledger // nil on a port that sees no answers
	clock  func() time.Duration

	pool     fragment.Pool
	overhead int // what is charged beside the pool
	budget   int
	headroom int // beyond the budget, for discovery, heartbeats and GAPs

	// An unpinned sample is in one of these, unless it is recut and a reader may
	// yet ask for it: then it must be kept.
	cached   lru // has bytes
	finished lru // has none
	recorded int // samples in the ledger
	free     list.Free[Sample]

	diverted time.Duration // when traffic last began to come here
	renewed  time.Duration // when the hook's lease was last renewed
	closing  bool
}

// New returns an empty store, with no budget. The ledger may be nil.
func New(ledger packet.Ledger, clock func() time.Duration) *Store {
	return &Store{ledger: ledger, clock: clock, diverted: clock()}
}

// Resize sets the memory. One of the largest datagrams fits however little that is.
func (st *Store) Resize(memory int) {
	memory = max(memory, fragment.MaxBuffer*3/2)
	st.headroom = memory / 16
	st.budget = memory - st.headroom
}

// Budget returns the memory for user traffic.
func (st *Store) Budget() int { return st.budget }

// Used returns the memory in use.
func (st *Store) Used() int { return st.pool.Used() + st.overhead }

// Fits reports whether n more bytes are within the budget.
func (st *Store) Fits(n int) bool { return st.Used()+n <= st.budget }

// FitsHeadroom is Fits for what keeps the protocol going, which may take a little more.
func (st *Store) FitsHeadroom(n int) bool { return st.Fits(n - st.headroom) }

// Charge accounts for memory that the caller holds or, with a minus, has given up.
func (st *Store) Charge(n int) { st.overhead += n }

// Copy returns a copy of b that counts as fragment.Cost, until it is given to Put.
func (st *Store) Copy(b []byte) []byte { return st.pool.Copy(b) }

// Put takes back what Copy returned.
func (st *Store) Put(b []byte) { st.pool.Put(b) }

// Evict gives up the bytes of the sample that has been cached longest, and returns
// how much memory that freed: 0 if the cache is empty.
func (st *Store) Evict(now time.Duration) int {
	sm, before := st.cached.first, st.Used()
	if sm != nil {
		sm.body.Release(&st.pool)
		st.file(now, sm)
	}
	return before - st.Used()
}

// Tidy lets go of what has been kept too long, or is too much.
func (st *Store) Tidy(now time.Duration) {
	for st.cached.n > 0 && now-st.cached.first.filed > CacheTime {
		// A reader may ask for recut samples one at a time, so the writer's resends are no substitute.
		if sm := st.cached.first; sm.needed() {
			st.file(now, sm)
		} else {
			st.Evict(now)
		}
	}
	for l := &st.finished; l.n > 0 && (l.n > min(maxStragglers, st.maxRecords()) || now-l.first.filed > StragglerTime); {
		if sm := l.first; sm.needed() {
			sm.unlink()
		} else {
			st.forget(sm)
		}
	}
}

// Trim gives idle buffers back to the runtime. Call it about once a second.
func (st *Store) Trim() { st.pool.Trim() }

// maxRecords returns how many samples without bytes fit in an eighth of the budget.
func (st *Store) maxRecords() int { return st.budget / 8 / SampleCost }

// file puts an unpinned sample where it now belongs, or forgets it.
func (st *Store) file(now time.Duration, sm *Sample) {
	readers := sm.history.readers
	sm.unlink()
	switch {
	case sm.pins > 0:
	case sm.state == provisional && sm.exposure != leaked || !readers.MayAsk():
		st.forget(sm)
	case sm.body.Held() > 0 && sm.seq >= readers.Acked():
		st.cached.add(now, sm)
	default:
		if sm.body.Release(&st.pool); !sm.needed() {
			st.finished.add(now, sm)
		}
	}
}

func (st *Store) forget(sm *Sample) {
	h := sm.history
	if sm.unlink(); sm.state == recorded {
		st.ledger.Forget(h.guid, sm.seq)
		h.recorded--
		st.recorded--
	}
	sm.body.Release(&st.pool)
	st.pool.Put(sm.head.InlineQoS.Bytes)
	h.samples.Remove(h.search(sm.seq))
	st.overhead -= SampleCost
	*sm = Sample{body: sm.body}
	st.free.Put(sm)
}

// An lru is a list of samples, oldest first.
type lru struct {
	first, last *Sample
	n           int
}

func (l *lru) add(now time.Duration, sm *Sample) {
	sm.list, sm.filed, sm.prev = l, now, l.last
	if l.last == nil {
		l.first = sm
	} else {
		l.last.next = sm
	}
	l.last = sm
	l.n++
}

func (sm *Sample) unlink() {
	l := sm.list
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
	sm.list, sm.prev, sm.next = nil, nil, nil
	l.n--
}
