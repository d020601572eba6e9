// Package backlog holds what waits to leave on each stream: whole datagrams,
// repairs, and samples, in that order. It applies the drop policy and the memory
// limit to them. Their bytes are in the store; when they leave is up to egress.
package backlog

import (
	"time"
	"unsafe"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/agenda"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/rtps"
)

// A Backlog is the queues of one port.
type Backlog struct {
	store    *store.Store
	protocol *reliability.Machine
	agenda   *agenda.Agenda

	queues       list.Table[roster.Stream, queue]
	writers      list.Table[roster.Writer, writer]
	destinations map[*path.Path]*destination
	pending      int    // datagrams and entries that wait only for their turn
	arrivals     uint64 // counts submessages, to order those of one turn
	memory

	view             []policy.Sample
	sealedSampleView []policy.SealedSample
	viewed           []*sealedSample
	freeEntries      list.Free[Entry]
	freeDatagrams    list.Free[Datagram]
}

type writer struct {
	*store.History
	protocol *reliability.Writer
	sent     int64 // the highest sample that has left on any stream
}

// A queue is what waits on one stream.
type queue struct {
	*roster.Stream
	writer *writer
	dest   *destination

	datagrams  list.Deque[Datagram]
	repairs    list.Deque[Entry] // as they were asked for
	samples    list.Deque[Entry] // by sequence number
	starved    list.Deque[Entry] // repairs that wait for the writer to supply bytes
	spares     list.Deque[Entry] // repairs that nobody has asked for
	pass       *Entry            // a further pass of the last sample, or nil
	bytes      int
	spareBytes int            // of those, in spares and the pass
	held       int            // samples that the filter holds
	carried    fragment.Range // the latest unbroken run of samples that came for it
	refunds    int
	sealed     *sealing // nil unless its samples are
	shedding
}

// An Entry is one sample, or one repair of it, on one stream.
type Entry struct {
	sample *store.Sample // pinned; nil while starved
	seq    int64
	stage  stage
	to     rtps.GUID       // a zero part is anyone
	todo   fragment.Ranges // the pieces to send, once their bytes are held

	repeated  bool // its packets are repairs
	paid      bool // by a poll
	abandoned bool // by the writer
	passed    int  // as in policy.Sample

	passes   int           // that have left
	worth    policy.Worth  // of the one that is leaving
	spacedAt time.Duration // when that may begin

	charged        int // its part of the queue's bytes
	copies, copied int // of each packet
	arrived, fed   time.Duration
	begun, order   uint64 // of the submessages that first and last fed it
}

type stage uint8

const (
	held stage = iota // by the filter
	waiting
	leaving
	repairing
	starved
	spare
)

// entryCost is what an entry takes of the budget, with the slices that point to it.
const entryCost = int(unsafe.Sizeof(Entry{})) + 48

// New returns an empty backlog.
func New(st *store.Store, protocol *reliability.Machine, a *agenda.Agenda) *Backlog {
	return &Backlog{store: st, protocol: protocol, agenda: a, destinations: map[*path.Path]*destination{}}
}

func (b *Backlog) writer(w *roster.Writer) *writer {
	if wr := b.writers.Find(w.Handle); wr != nil {
		return wr
	}
	protocol := b.protocol.Writer(w)
	return b.writers.Put(w.Handle, &writer{History: b.store.NewHistory(w.GUID(), protocol), protocol: protocol})
}

// History returns a writer's samples.
func (b *Backlog) History(w *roster.Writer) *store.History { return b.writer(w).History }

func (b *Backlog) queue(s *roster.Stream) *queue {
	if q := b.queues.Find(s.Handle); q != nil {
		return q
	}
	d := b.destinations[s.Path()]
	if d == nil {
		d = &destination{}
		b.destinations[s.Path()] = d
	}
	q := &queue{Stream: s, writer: b.writer(s.Writer()), dest: d}
	d.queues = append(d.queues, q)
	return b.queues.Put(s.Handle, q)
}

// Idle reports whether nothing on the port waits for its turn.
func (b *Backlog) Idle() bool { return b.pending == 0 }

// Busy reports whether anything waits on a stream, if only for the filter.
func (b *Backlog) Busy(s *roster.Stream) bool { return !b.queue(s).empty() }

// Pending reports whether anything on a stream waits only for its turn.
func (b *Backlog) Pending(s *roster.Stream) bool {
	q := b.queue(s)
	return q.datagrams.Len()+q.repairs.Len()+q.spareBytes > 0 || q.samples.Len() > 0 && q.samples.At(0).stage != held
}

func (q *queue) empty() bool {
	return q.datagrams.Len()+q.repairs.Len()+q.samples.Len()+q.spareBytes == 0
}

func (q *queue) search(seq int64) int {
	return q.samples.Search(seq, func(e *Entry) int64 { return e.seq })
}

// find returns a sample's place among the queued ones, or -1.
func (q *queue) find(seq int64) int {
	if i := q.search(seq); i < q.samples.Len() && q.samples.At(i).seq == seq {
		return i
	}
	return -1
}

// indexOf returns a sample's place among repairs, or -1.
func indexOf(repairs *list.Deque[Entry], seq int64) int {
	for i := repairs.Len() - 1; i >= 0; i-- {
		if repairs.At(i).seq == seq {
			return i
		}
	}
	return -1
}

func (b *Backlog) newEntry(q *queue, seq int64, to rtps.GUID) *Entry {
	e := b.freeEntries.Get()
	*e = Entry{sample: q.writer.Pin(seq), seq: seq, to: to, todo: e.todo, copies: 1, begun: b.arrivals, order: b.arrivals}
	b.store.Charge(entryCost)
	return e
}

// account counts an entry that joins a queue or, with a sign of -1, leaves it.
func (b *Backlog) account(q *queue, e *Entry, sign int) {
	if e.stage == held {
		q.held += sign
	} else {
		b.pending += sign
	}
	if e.stage == spare {
		q.spareBytes += sign * e.charged
	}
	b.charge(q, sign*e.charged)
}

func (b *Backlog) charge(q *queue, bytes int) {
	q.bytes += bytes
	q.dest.bytes += bytes
	b.agenda.Touch(q.Stream)
}

func (b *Backlog) free(now time.Duration, e *Entry) {
	if e.sample != nil {
		e.sample.Unpin(now)
	}
	e.todo.Clear()
	e.sample = nil
	b.store.Charge(-entryCost)
	b.freeEntries.Put(e)
}

// dequeue takes a sample out of its queue, and returns it.
func (b *Backlog) dequeue(q *queue, i int) *Entry {
	e := q.samples.At(i)
	q.samples.Remove(i)
	b.account(q, e, -1)
	// What these send may have been waiting for it.
	for _, s := range q.related() {
		b.agenda.Touch(s)
	}
	return e
}

// related returns the writer's other streams that may reach the same readers.
func (q *queue) related() []*roster.Stream {
	if q.Multicast() {
		return q.Writer().Streams()
	}
	return q.Writer().Groups()
}

// drop removes a queued sample. If the writer is reliable, it will send it again.
func (b *Backlog) drop(now time.Duration, q *queue, i int, why meter.Reason) {
	e := b.dequeue(q, i)
	if q.Counter().Dropped(why); e.paid && q.BestEffort() {
		q.refunds++
	}
	b.free(now, e)
}

// skip removes a queued sample for good: its readers get a GAP.
func (b *Backlog) skip(now time.Duration, q *queue, i int, why meter.Reason) {
	e := q.samples.At(i)
	if b.protocol.Skip(q.Stream, e.seq); e.paid && !q.BestEffort() {
		q.refunds++
	}
	b.drop(now, q, i, why)
}

// Purge drops all that waits on a stream.
func (b *Backlog) Purge(now time.Duration, s *roster.Stream, why meter.Reason) {
	q := b.queue(s)
	for !q.empty() {
		b.evict(now, q, why)
	}
	b.expireStarved(now, q, 0)
}

// CloseStream forgets a stream.
func (b *Backlog) CloseStream(now time.Duration, s *roster.Stream) {
	b.Purge(now, s, meter.Incomplete)
	q := b.queue(s)
	if q.dest.queues = list.Without(q.dest.queues, q); len(q.dest.queues) == 0 {
		delete(b.destinations, s.Path())
	}
	b.queues.Put(s.Handle, nil)
}

// CloseWriter forgets a writer that has no streams.
func (b *Backlog) CloseWriter(w *roster.Writer) {
	b.writer(w).Close()
	b.writers.Put(w.Handle, nil)
}

// Sweep gives back memory that a stream no longer needs.
func (b *Backlog) Sweep(now time.Duration, s *roster.Stream) {
	q := b.queue(s)
	b.expireStarved(now, q, store.CacheTime)
	for q.spares.Len() > 0 && now-q.spares.At(0).arrived > store.CacheTime {
		b.dropSpare(now, q, q.spares.At(0))
	}
	q.samples.Shrink()
	q.datagrams.Shrink()
	if q.sealed != nil {
		q.sealed.sealedSamples.Shrink()
	}
}

// Measure returns what waits on a stream, and since when.
func (b *Backlog) Measure(now time.Duration, s *roster.Stream) (samples, bytes int, oldest time.Duration) {
	q := b.queue(s)
	samples, oldest = q.samples.Len(), now
	if samples > 0 && q.samples.At(0).stage != held {
		oldest = q.samples.At(0).arrived
	}
	if q.datagrams.Len() > 0 {
		if oldest = min(oldest, q.datagrams.At(0).arrived); q.sealed != nil {
			samples += q.sealed.sealedSamples.Len()
		} else if !q.datagrams.At(0).piece && !s.Urgent() {
			samples += q.datagrams.Len()
		}
	}
	return samples, q.bytes - q.spareBytes - entryCost*(q.samples.Len()+q.repairs.Len()) - datagramOverhead*q.datagrams.Len(), oldest
}
