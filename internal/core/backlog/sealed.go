package backlog

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/sealed"
)

// A sealedSample is the datagrams of one sealed sample or repair, which leave or are
// dropped together. They wait among the stream's others, in the order that they came.
type sealedSample struct {
	policy.SealedSample
	origin  sealed.Origin
	index   uint64 // among the stream's new samples
	lastSeq int64  // 0 if hidden
	tail    int    // as in sealed.Mark
	queued  int    // how many of its datagrams wait
	// premature says of a repair that its reader may have asked before the sample had all arrived.
	premature bool
	begun     bool
	dropped   bool
}

// sealing is what a queue keeps for its sealed samples.
type sealing struct {
	history
	traits        sealed.Traits
	sealedSamples list.Deque[sealedSample] // those of which a datagram waits
	// A writer's new samples and its repairs come from different threads, so one of each is open.
	written, resent *sealedSample

	orders, indexes uint64
	sentIndex       uint64
	roundEnd        uint64 // an order
	roundUntil      time.Duration
	streakEnd       uint64 // an index
	sentSeq         int64  // the last new sample to begin, if that shows
	repairDebt      int    // bytes of samples that have to leave before the next repair
}

const (
	// A stream that seemed to be discovery is not, if it overloads the link with so much.
	mostDiscovery = 256 << 10
	// Readers ask only for what they have been told of, so a copy's original is near the head.
	duplicateSearch = 1024
	// A writer that repairs none of so many samples as they leave has given them up.
	// The deeper its history has proved, the likelier it is to have been held up instead.
	leastProbes, mostProbes = 2, 16
	// Repairs that used an idle link are not held against later ones for long.
	mostRepairDebt = 8 << 20
)

// Queued returns how many bytes wait on a stream.
func (b *Backlog) Queued(s *roster.Stream) int { return b.queue(s).bytes }

// PostSealed queues a datagram that leaves as it is, as its mark says.
func (b *Backlog) PostSealed(now time.Duration, s *roster.Stream, d *intake.Datagram, m *sealed.Mark) {
	q := b.queue(s)
	if q.sealed == nil {
		q.sealed = &sealing{}
	}
	var p *sealedSample
	if m.Role == sealed.Begins || m.Role == sealed.Continues {
		q.sealed.traits = m.Traits
		if p = b.sealedSampleFor(now, q, m, len(d.Payload)); p == nil {
			return
		}
	} else {
		q.sealed.traits.Oldest = max(q.sealed.traits.Oldest, m.Oldest)
	}
	q.noteOverwrite(now)
	room := b.reserve(now, datagramCost(len(d.Payload)), q)
	if !room && p != nil && !p.begun {
		b.dropSealedSample(q, p, meter.Memory)
	} else if !room {
		s.Counter().Dropped(meter.Memory)
	}
	if !room || p != nil && p.dropped && !m.Precious {
		return
	}
	datagram := b.post(now, q, &d.Envelope, d.Payload)
	b.arrivals++
	datagram.order = b.arrivals
	if datagram.sorted, datagram.precious, datagram.data = true, m.Precious, m.Piece; p == nil || p.dropped {
		return
	}
	datagram.sealedSample, datagram.opens = p, p.Bytes == 0 && p.origin == sealed.Written
	if p.queued++; p.queued == 1 {
		q.sealed.sealedSamples.Push(p)
		q.changes++
	}
	p.Bytes, p.Fed, p.tail, p.lastSeq = p.Bytes+len(d.Payload), now, m.Tail, m.Piece.LastSeq
	if p.Samples += m.Samples; p.origin != sealed.Repair && m.Origin == sealed.Repair && m.Disguised {
		b.unmask(q, p)
	} else if m.Excess > 0 && !p.begun && p.queued > m.Excess && q.linkLoad().Overloaded() && !q.sealedContract().KeepsSealed() {
		b.behead(q, p, m.Excess)
	}
}

// followsAnother reports whether an older datagram of the writer waits on another
// stream to the same readers. A heartbeat by unicast that overtook the samples for a
// group would make a reader skip them.
func (b *Backlog) followsAnother(q *queue, d *Datagram) bool {
	for _, s := range q.related() {
		_, controlled := s.Controller()
		if o := b.queue(s); !controlled && o.datagrams.Len() > 0 && o.datagrams.At(0).sorted && o.datagrams.At(0).order < d.order {
			return true
		}
	}
	return false
}

// sealedSampleFor returns the sealed sample that a datagram belongs to, or nil if it is not wanted.
func (b *Backlog) sealedSampleFor(now time.Duration, q *queue, m *sealed.Mark, bytes int) *sealedSample {
	z, origin, open := q.sealed, m.Origin, &q.sealed.resent
	if m.Disguised || origin == sealed.Written {
		origin, open = sealed.Written, &z.written
	}
	if origin != sealed.Written && !m.Precious && b.repairsTrial(q) {
		q.Counter().Dropped(meter.Duplicate) // the sample is still queued
		return nil
	}
	if m.Role == sealed.Begins || *open == nil {
		z.orders++
		*open = &sealedSample{SealedSample: policy.SealedSample{Order: z.orders, Arrived: now, Resent: origin != sealed.Written}, origin: origin}
		switch p := *open; origin {
		case sealed.Written:
			z.indexes++
			p.index = z.indexes
			q.Counter().Offered(0, true)
			q.noteSealedSample(now)
		case sealed.Repair:
			p.premature = q.Writer().Dialect().RepairsEarly && m.Piece.Seq >= z.sentSeq-1
			b.admitRepair(q, p)
		}
	}
	if origin == sealed.Written {
		q.Counter().OfferedMore(bytes)
	} else if q.holds(m.Piece) {
		q.Counter().Dropped(meter.Duplicate)
		return nil
	}
	if (*open).dropped && !m.Precious {
		return nil
	}
	return *open
}

// noteSealedSample tells the load of a new sample.
func (q *queue) noteSealedSample(now time.Duration) {
	backlog, waited := 0, time.Duration(0)
	if p := q.oldestSealedSample(); p != nil {
		backlog, waited = q.bytes, now-p.Arrived
	}
	if q.load = q.load.Arrival(now, backlog, waited); q.load.Overloaded() && backlog > mostDiscovery {
		q.Writer().NoteBulk()
	}
}

// oldestSealedSample returns the first that has not begun to leave, or nil.
func (q *queue) oldestSealedSample() *sealedSample {
	for i := range q.sealed.sealedSamples.Len() {
		if p := q.sealed.sealedSamples.At(i); !p.begun {
			return p
		}
	}
	return nil
}

// holds reports whether the same data is queued already, and will leave.
func (q *queue) holds(piece sealed.Piece) bool {
	kept := !q.linkLoad().Overloaded() || q.sealedContract().KeepsSealed()
	for i := 0; piece.Seq != 0 && i < min(q.datagrams.Len(), duplicateSearch); i++ {
		if d := q.datagrams.At(i); d.data.Covers(piece) && (kept || d.sealedSample != nil && d.sealedSample.begun) {
			return true
		}
	}
	return false
}

// admitRepair drops a repair that would keep samples waiting, unless it is their turn.
// Its reader asks again at their heartbeats, if it has to.
func (b *Backlog) admitRepair(q *queue, p *sealedSample) {
	z, why := q.sealed, meter.Duplicate
	if !p.premature {
		if why = meter.Superseded; !q.linkLoad().Overloaded() || q.sealedContract().KeepsSealed() {
			return
		}
	}
	for i := 0; z.repairDebt > 0 && !p.begun && i < z.sealedSamples.Len(); i++ {
		if other := z.sealedSamples.At(i); other != p && (other.origin != sealed.Repair || p.premature) {
			b.dropSealedSample(q, p, why)
			return
		}
	}
}

// unmask takes a sealed sample whose tail shows it to be a repair. A reader asks for the
// rest of a sample at each heartbeat among its fragments, and so for all that is
// still queued of it: that much of the repair's end is a copy.
func (b *Backlog) unmask(q *queue, p *sealedSample) {
	z := q.sealed
	p.origin, p.Resent, p.premature, z.probes = sealed.Repair, true, true, min(leastProbes+z.sealedSamples.Len()/4, mostProbes)
	if leaving := z.sealedSamples.At(0); leaving != p && leaving.begun && leaving.origin != sealed.Repair && leaving.tail == p.tail && leaving.queued <= p.queued {
		for i, n := q.datagrams.Len()-1, leaving.queued; n > 0; i-- {
			if q.datagrams.At(i).sealedSample == p {
				n--
				b.removeDatagram(q, i)
			}
		}
	}
	if p.queued == 0 {
		b.dropSealedSample(q, p, meter.Duplicate)
	} else {
		b.admitRepair(q, p)
	}
}

// behead drops the first n datagrams of a sealed sample that is still arriving.
func (b *Backlog) behead(q *queue, p *sealedSample, n int) {
	q.Counter().Dropped(meter.Superseded)
	for i, keep := q.datagrams.Len()-1, p.queued-n; n > 0; i-- {
		d := q.datagrams.At(i)
		if d.sealedSample != p {
			continue
		}
		if keep--; keep >= 0 {
			d.opens = keep == 0
		} else if n--; d.precious {
			q.leaveSealedSample(d)
		} else {
			p.Bytes -= len(d.payload)
			b.removeDatagram(q, i)
		}
	}
}

// sealedContract joins what discovery says with what the traffic shows.
func (q *queue) sealedContract() policy.Contract {
	c, t := q.Contract(), &q.sealed.traits
	if t.Hidden || c.Keys == policy.KeysShown {
		c.Keys = policy.KeysHidden
	}
	// An announced KEEP_LAST may be deep, and what it still has, its readers wait for.
	if c.History != policy.KeepAll {
		if c.History = policy.UnknownHistory; q.sealed.overwrites && !q.deep() {
			c.History = policy.KeepLast
		}
	}
	if !q.Matched() {
		if c.Delivery = policy.BestEffort; t.Reliable {
			c.Delivery = policy.Reliable
		}
	}
	return c
}

// needsStreaks reports whether the stream may have a best-effort reader of a
// reliable writer that swallows a sample after each hole.
func (q *queue) needsStreaks() bool {
	if !q.Matched() {
		// The readers are hidden, and most likely of the writer's stack.
		t := &q.sealed.traits
		return t.Reliable && (!t.Answered || q.Multicast()) && !q.Writer().PeerDialect().ToleratesHoles
	}
	for _, rd := range q.Readers() {
		if !rd.Reliable() && q.Writer().Reliable() && !rd.Dialect().ToleratesHoles {
			return true
		}
	}
	return false
}

// beginSealedSample notes that a sealed sample's first datagram is leaving.
func (b *Backlog) beginSealedSample(now time.Duration, q *queue, p *sealedSample) {
	z := q.sealed
	if p.origin == sealed.Written {
		if p.index != z.sentIndex+1 {
			if z.streakFrom, z.cutShort = p.index, false; q.needsStreaks() {
				z.streakEnd = p.index + policy.Streak - 1
			}
		}
		z.sentIndex, z.sentSeq, z.probes = p.index, p.lastSeq, max(z.probes-1, 0)
	}
	if p.origin != sealed.Repair && q.linkLoad().Overloaded() && (p.Order > z.roundEnd || now >= z.roundUntil) {
		var lasts time.Duration
		z.roundEnd, lasts = policy.SealedRound(q.sealedContract(), q.load, b.viewSealedSamples(now, q))
		z.roundUntil = now + lasts
	}
	p.begun = true
}

// leaveSealedSample notes that one of a sealed sample's datagrams is no longer queued.
func (q *queue) leaveSealedSample(d *Datagram) {
	z, p := q.sealed, d.sealedSample
	z.concludeTrial(p)
	if d.sealedSample = nil; p.begun && p.origin != sealed.Repair {
		z.repairDebt = max(z.repairDebt-len(d.payload), 0)
	} else if p.begun {
		z.repairDebt = min(z.repairDebt+policy.RepairShare*len(d.payload), mostRepairDebt)
	}
	if p.queued--; p.queued > 0 {
		return
	}
	for i, n := 0, z.sealedSamples.Len(); i < n; i++ {
		for _, at := range [...]int{i, n - 1 - i} {
			if z.sealedSamples.At(at) == p {
				z.sealedSamples.Remove(at)
				return
			}
		}
	}
}

// viewSealedSamples returns the samples that have not begun to leave, and keeps their sealed samples in b.viewed.
func (b *Backlog) viewSealedSamples(now time.Duration, q *queue) []policy.SealedSample {
	z := q.sealed
	b.sealedSampleView, b.viewed = b.sealedSampleView[:0], b.viewed[:0]
	for i := range z.sealedSamples.Len() {
		p := z.sealedSamples.At(i)
		if p.origin == sealed.Repair || p.begun {
			continue
		}
		v := p.SealedSample
		v.Abandoned = q.abandoned(p)
		v.Fixed = p.Order <= z.roundEnd && now < z.roundUntil || q.inDeepStreak(p) ||
			p.origin == sealed.Written && p.index <= z.streakEnd && (now-p.Arrived < policy.StreakAge || p.index+policy.Streak-2 == z.streakEnd)
		b.sealedSampleView, b.viewed = append(b.sealedSampleView, v), append(b.viewed, p)
	}
	return b.sealedSampleView
}

// shedSealed drops the sealed samples that overload condemns.
func (b *Backlog) shedSealed(now time.Duration, q *queue) {
	n, load := q.sealed.sealedSamples.Len(), q.linkLoad()
	if n < 2 || q.changes == 0 || q.changes*8 < n-8 || !load.Overloaded() {
		return
	}
	q.changes = 0
	view := b.viewSealedSamples(now, q)
	policy.ShedSealed(q.sealedContract(), q.sealed.traits.Disguised, load, q.sealed.roundEnd, view)
	for i, p := range b.viewed {
		if view[i].Fate != policy.Keep {
			q.load, p.dropped = q.load.Dropped(now), true
			q.Counter().Dropped(meter.Superseded)
		}
	}
	clear(b.viewed)
	b.clearDropped(q)
}

func (b *Backlog) dropSealedSample(q *queue, p *sealedSample, why meter.Reason) {
	if !p.dropped {
		q.Counter().Dropped(why)
	}
	p.dropped = true
	for i := q.datagrams.Len() - 1; p.queued > 0; i-- {
		b.clearDatagram(q, i)
	}
}

func (b *Backlog) clearDropped(q *queue) {
	for i := 0; i < q.datagrams.Len(); {
		if !b.clearDatagram(q, i) {
			i++
		}
	}
}

// clearDatagram removes a datagram if its sealed sample is dropped, and reports whether it did.
func (b *Backlog) clearDatagram(q *queue, i int) bool {
	switch d := q.datagrams.At(i); {
	case d.sealedSample == nil || !d.sealedSample.dropped:
	case d.precious:
		q.leaveSealedSample(d)
	default:
		b.removeDatagram(q, i)
		return true
	}
	return false
}

// evictSealedSample drops a whole sample for room, and reports whether there was one. A
// stream that keeps everything loses its newest, which the writer sends again.
func (b *Backlog) evictSealedSample(q *queue, why meter.Reason) bool {
	p := q.oldestSealedSample()
	if p == nil {
		return false
	}
	z := q.sealed
	if z.cutShort = true; z.traits.Disguised && !z.overwrites && q.linkLoad().Overloaded() {
		z.overwrites, z.proven = true, 0 // or the queue would fill with what the reader asks for again and again
	}
	if last := z.sealedSamples.Back(); !last.begun && !q.deep() && q.sealedContract().KeepsSealed() && (!z.traits.Hidden || z.probes > 0) {
		b.dropSealedSample(q, last, why)
		return true
	}
	q.Counter().Dropped(why)
	p.dropped = true
	for i := 0; p.queued > 0; {
		if !b.clearDatagram(q, i) {
			i++
		}
	}
	return true
}
