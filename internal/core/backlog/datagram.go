package backlog

import (
	"time"
	"unsafe"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/sealed"
)

// With no controller to hold it, an unsorted datagram waits no longer than this. Nothing
// tells which of them make up a sample, so this is all the shedding they get.
const datagramPatience = time.Second

// A Datagram is a UDP payload that leaves as it is.
type Datagram struct {
	envelope intake.Envelope
	payload  []byte // on loan from the store
	arrived  time.Duration
	offset   int    // of its next IP fragment
	id       uint32 // of its IP fragments
	piece    bool   // it is part of a sample that has begun to leave

	sorted       bool          // by its mark, which the rest is from
	sealedSample *sealedSample // nil if it is never dropped
	opens        bool          // it is the first of a new sample
	precious     bool
	order        uint64 // of arrival
	data         sealed.Piece
}

const datagramOverhead = int(unsafe.Sizeof(Datagram{})) + 16

func datagramCost(size int) int { return datagramOverhead + fragment.Cost(size) }

// Content returns what the datagram holds, which the caller must not change.
func (d *Datagram) Content() (*intake.Envelope, []byte) { return &d.envelope, d.payload }

// Arrived returns since when it has waited.
func (d *Datagram) Arrived() time.Duration { return d.arrived }

// Piece reports whether it is part of a sample, which is counted by itself.
func (d *Datagram) Piece() bool { return d.piece || d.sorted && !d.opens }

// Progress returns where its next IP fragment starts, and their id.
func (d *Datagram) Progress() (offset int, id uint32) { return d.offset, d.id }

// Post queues a datagram, and reports whether there was room.
func (b *Backlog) Post(now time.Duration, s *roster.Stream, e *intake.Envelope, payload []byte) bool {
	q, cost := b.queue(s), datagramCost(len(payload))
	if !b.reserve(now, cost, q) && (!s.Urgent() || !b.store.FitsHeadroom(cost)) {
		s.Counter().Dropped(meter.Memory)
		return false
	}
	b.post(now, q, e, payload)
	return true
}

// PostAside is Post for heartbeats and GAPs. It drops no other traffic for them, so
// the caller's entries stay valid.
func (b *Backlog) PostAside(now time.Duration, s *roster.Stream, e *intake.Envelope, payload []byte) {
	if b.store.FitsHeadroom(datagramCost(len(payload))) {
		b.post(now, b.queue(s), e, payload)
	} else {
		s.Counter().Dropped(meter.Memory)
	}
}

// RoomForPiece makes room for PostPiece, and reports false if the stream had to
// drop something instead. One piece may exceed the budget, or a full queue could never empty.
func (b *Backlog) RoomForPiece(now time.Duration, s *roster.Stream) bool {
	q := b.queue(s)
	if b.pieces == 0 || b.reserve(now, datagramCost(roster.MaxMessage), q) || q.empty() {
		return true
	}
	b.evict(now, q, meter.Memory)
	return false
}

// PostPiece queues a message that holds a piece of a sample, and is too large for a packet.
func (b *Backlog) PostPiece(arrived time.Duration, s *roster.Stream, message []byte) {
	b.post(arrived, b.queue(s), s.Envelope(), message).piece = true
	b.pieces++
}

func (b *Backlog) post(now time.Duration, q *queue, e *intake.Envelope, payload []byte) *Datagram {
	d := b.freeDatagrams.Get()
	*d = Datagram{envelope: *e, payload: b.store.Copy(payload), arrived: now}
	b.store.Charge(datagramOverhead)
	q.datagrams.Push(d)
	b.pending++
	b.charge(q, datagramCost(len(payload)))
	return d
}

// NextDatagram returns the stream's first datagram, or nil.
func (b *Backlog) NextDatagram(now time.Duration, s *roster.Stream) *Datagram {
	q := b.queue(s)
	for q.datagrams.Len() > 0 {
		d := q.datagrams.At(0)
		if d.sorted && d.offset == 0 && b.followsAnother(q, d) {
			return nil
		}
		if _, controlled := s.Controller(); d.offset > 0 || d.piece || d.sorted || controlled || s.Urgent() || now-d.arrived <= datagramPatience || q.datagrams.Len() == 1 {
			return d
		}
		s.Counter().Dropped(meter.Superseded)
		b.removeDatagram(q, 0)
	}
	return nil
}

// Advance notes that the stream's first datagram has left up to offset or, if that is 0, all of it.
func (b *Backlog) Advance(now time.Duration, s *roster.Stream, offset int, id uint32) {
	q := b.queue(s)
	d := q.datagrams.At(0)
	if d.sealedSample != nil && !d.sealedSample.begun {
		b.beginSealedSample(now, q, d.sealedSample)
	}
	if offset > 0 {
		d.offset, d.id = offset, id
	} else {
		b.removeDatagram(q, 0)
	}
}

func (b *Backlog) removeDatagram(q *queue, i int) {
	d := q.datagrams.At(i)
	if q.datagrams.Remove(i); d.piece {
		b.pieces--
	}
	if d.sealedSample != nil {
		q.leaveSealedSample(d)
	}
	for i := 0; d.sorted && i < len(q.related()); i++ {
		b.agenda.Touch(q.related()[i])
	}
	b.pending--
	b.charge(q, -datagramCost(len(d.payload)))
	b.store.Put(d.payload)
	b.store.Charge(-datagramOverhead)
	d.payload = nil
	b.freeDatagrams.Put(d)
}
