package pipeline

import (
	"time"
	"unsafe"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// A sample is what is known of one of a writer's samples. It outlives its
// bytes, to remember how it was cut.
type sample struct {
	writer *writer
	seq    int64
	body   fragment.Sample
	head   rtps.Data // without payload; its inline QoS is on loan from the pool
	time   rtps.Time

	instance  [16]byte
	keyed     bool // the wire shows the instance
	droppable bool

	cut        fragment.Cut // its SampleSize is 0 until bytes have come
	writerSize uint16       // the fragment size that the writer counts in; 0 if none
	guessed    bool         // writerSize is the vendor's default, not yet confirmed
	batch      uint16       // how many of those the writer puts in a submessage
	whole      bool         // it came as DATA
	history
	fixed    bool // a fragment has left, so the cut stays
	recorded bool // in the ledger

	deliveries []*delivery
	active     int // how many of them wait to send
	fed        time.Duration
	order      uint64        // of the submessage that last fed it
	asked      time.Duration // when a NACK for it was last dealt with

	shelf      *shelf
	prev, next *sample
	shelved    time.Duration
}

// A delivery is one sample on one stream.
type delivery struct {
	sample *sample
	stream *stream
	state  deliveryState
	dest   rtps.Prefix
	reader rtps.EntityID

	todo      fragment.Ranges // the pieces to send, once their bytes are held
	started   bool            // a fragment has left
	abandoned bool            // the writer has sent a GAP for it
	counted   bool            // a poll counter paid for it
	through   int64           // the writer's first copy has come up to this byte; -1 if it went by multicast
	charged   int             // its part of the stream's queuedBytes
	order     uint64

	round          int // of repair; 0 for the first transmission
	copies, copied int // of each packet in this round
	arrived        time.Duration
	finished       time.Duration
}

type deliveryState uint8

const (
	resting   deliveryState = iota // sent, or waiting for the writer to supply bytes
	queued                         // in the stream's queue
	repairing                      // in its repairs
	deferred                       // among its deferred
)

// pending returns 1 if a delivery in this state waits only for its turn.
func (st deliveryState) pending() int {
	if st == deferred {
		return 0
	}
	return 1
}

func (st deliveryState) unsent() bool { return st == queued || st == deferred }

// What each takes of the memory limit, with the slices that point to it.
const (
	sampleCost   = int(unsafe.Sizeof(sample{})) + 96
	deliveryCost = int(unsafe.Sizeof(delivery{})) + 48
)

func (sm *sample) complete() bool { return sm.body.Held() == sm.cut.SampleSize }

// on returns the sample's delivery on s, or nil.
func (sm *sample) on(s *stream) *delivery {
	for _, d := range sm.deliveries {
		if d.stream == s {
			return d
		}
	}
	return nil
}

// byGroup returns a delivery of the sample by multicast, or nil.
func (sm *sample) byGroup() *delivery {
	for _, g := range sm.writer.groups {
		if d := sm.on(g); d != nil {
			return d
		}
	}
	return nil
}

func (p *Pipeline) newSample(w *writer, seq int64) *sample {
	sm := p.spareSamples.get()
	*sm = sample{writer: w, seq: seq, body: sm.body, deliveries: sm.deliveries, asked: longAgo}
	w.samples.insert(w.search(seq), sm)
	p.bookkeeping += sampleCost
	return sm
}

// longAgo is earlier than any reading of the clock, by more than any timeout.
const longAgo = -time.Hour

// forget removes every trace of a sample that has no active delivery.
func (p *Pipeline) forget(sm *sample) {
	w := sm.writer
	sm.unshelve()
	for len(sm.deliveries) > 0 {
		p.freeDelivery(sm.deliveries[0])
	}
	if sm.recorded {
		p.ledger.Forget(w.guid, sm.seq)
		w.recorded--
		p.recorded--
	}
	sm.body.Release(&p.pool)
	p.pool.Put(sm.head.InlineQoS.Bytes)
	w.samples.remove(w.search(sm.seq))
	p.bookkeeping -= sampleCost
	sm.writer, sm.head = nil, rtps.Data{}
	p.spareSamples.put(sm)
}

func (p *Pipeline) newDelivery(sm *sample, s *stream, dest rtps.Prefix, reader rtps.EntityID) *delivery {
	d := p.spareDeliveries.get()
	*d = delivery{sample: sm, stream: s, dest: dest, reader: reader, todo: d.todo, copies: 1, order: p.arrivals}
	sm.deliveries = append(sm.deliveries, d)
	p.bookkeeping += deliveryCost
	return d
}

// freeDelivery removes a resting delivery.
func (p *Pipeline) freeDelivery(d *delivery) {
	d.sample.deliveries = without(d.sample.deliveries, d)
	d.todo.Clear()
	d.sample, d.stream = nil, nil
	p.bookkeeping -= deliveryCost
	p.spareDeliveries.put(d)
}

// reach widens the delivery's addressing to take in a reader, and reports
// whether it had to.
func (d *delivery) reach(dest rtps.Prefix, reader rtps.EntityID) bool {
	switch {
	case d.dest != dest && d.dest != rtps.Prefix{}:
		d.dest, d.reader = rtps.Prefix{}, 0
	case d.reader != reader && d.reader != 0:
		d.reader = 0
	default:
		return false
	}
	return true
}
