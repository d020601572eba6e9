package pipeline

import (
	"cmp"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// A reader that holds fragments of one size is corrupted, or stalled, by
// fragments of another. So a reliable sample is recut only if no reader can
// have any of the writer's own, and the ledger then keeps those from it.

const (
	// cycloneFragment is the size that Cyclone DDS counts in unless configured.
	cycloneFragment = 1344
	// For this long after diverting starts, a NACK may be older than a copy
	// that went by unshaped and is still in the link's queue.
	quarantine = time.Second
	// Two of Fast DDS's periodic heartbeats, for every reader to answer.
	longestDoubt = 7 * time.Second
	// A pause of this length may have let the hook's lease run out.
	suspectPause = 2*packet.RenewEvery + packet.RenewEvery/2
	// One writer cannot fill the ledger.
	maxRecordedPerWriter = 16384
)

// history is what tells whether a reader can hold the writer's own fragments.
type history struct {
	seen     int64 // the writer has sent this much, in order from the start
	safe     bool  // no reader can
	resent   bool  // it may have gone by unshaped before it came here
	leaked   bool  // a reader does
	doubtful bool  // it waited here while traffic went by unshaped
}

// begin notes the circumstances in which a sample first came.
func (sm *sample) begin(d *rtps.Data) {
	w := sm.writer
	sm.safe = w.beating && d.Seq > w.unshaped
	sm.resent = !sm.safe && (w.beating || w.missed(d.Seq))
	if !sm.recorded && d.FragmentSize == 0 && w.header.Vendor == rtps.VendorCyclone {
		// It repairs even DATA in fragments.
		sm.writerSize, sm.guessed = cmp.Or(w.fragmentSize, cycloneFragment), w.fragmentSize == 0
	}
	sm.whole = d.FragmentSize == 0
}

func (r *reader) lacksAll(seq int64) bool { return r.missing.Has(seq) || r.unbegun == seq }

// missed reports whether a reader has lately asked for all of a sample.
func (w *writer) missed(seq int64) bool {
	return slices.ContainsFunc(w.readers, func(r *reader) bool { return r.lacksAll(seq) })
}

// allOrNone reports whether each reader is known to have all of a sample or none.
func (w *writer) allOrNone(seq int64) bool {
	return !w.unheard() && !slices.ContainsFunc(w.readers, func(r *reader) bool { return r.acked <= seq && !r.lacksAll(seq) })
}

func (sm *sample) saw(d *rtps.Data) {
	if d.Offset() <= sm.seen {
		sm.seen = max(sm.seen, d.Offset()+int64(len(d.Payload)))
	}
}

// learnSize notes the writer's fragment size, which the ledger translates to.
func (p *Pipeline) learnSize(sm *sample, d *rtps.Data) {
	if d.FragmentSize == 0 {
		return
	}
	changed := sm.writerSize != d.FragmentSize
	if sm.writerSize, sm.guessed = d.FragmentSize, false; changed && sm.recorded {
		_ = p.ledger.Record(sm.entry()) // replacing an entry needs no room
	}
}

func (sm *sample) entry() packet.Cut {
	c := packet.Cut{Writer: sm.writer.guid, Seq: sm.seq, Size: sm.cut.FragmentSize, WriterSize: sm.writerSize}
	if size := int64(sm.writerSize); size > 0 && sm.cut.SampleSize < size<<16-size {
		c.WriterFragments = uint16((sm.cut.SampleSize + size - 1) / size)
	}
	return c
}

// ownSize returns the cut that the sample came in.
func (sm *sample) ownSize() uint16 {
	if sm.whole && !sm.leaked {
		return 0
	}
	return sm.writerSize
}

type plan uint8

const (
	planReady   plan = iota
	planLater        // more of the sample has to come first
	planDiscard      // the writer will send it again at a safer time
)

// plan chooses the sample's cut, which may change until it is fixed. With
// final set, no more of the sample is expected.
func (p *Pipeline) plan(now time.Duration, sm *sample, final bool) plan {
	if sm.fixed {
		return planReady
	}
	w, qos := sm.writer, len(sm.head.InlineQoS.Bytes)
	sm.cut.FragmentSize = sm.ownSize()
	if !sm.droppable || sm.leaked || w.rule.NoCut || sm.whole && fragment.FitsWhole(sm.cut.SampleSize, qos, w.limit) {
		return planReady
	}
	size := fragment.Size(sm.writerSize, qos, w.limit)
	if w.ownPorts && len(w.groups) == 0 && size != sm.writerSize {
		size = fragment.Size(sm.writerSize, qos, w.limit+rtps.InfoDestLength)
	}
	switch {
	case size == 0:
		return planReady
	case size == sm.writerSize:
		if sm.guessed && w.mayRepair() && !p.mayRecord(w) {
			return planReady
		}
	case w.multipath && w.header.Vendor != rtps.VendorCyclone:
		return planReady
	case !w.mayRepair():
	case !p.mayRecord(w):
		return planReady
	default:
		if verdict := p.vet(now, sm, final); !sm.safe {
			return verdict
		}
	}
	sm.cut.FragmentSize = size
	return planReady
}

// vet marks the sample safe to recut, if that can be shown. If not, it
// returns what to do instead: planReady keeps the writer's size.
func (p *Pipeline) vet(now time.Duration, sm *sample, final bool) plan {
	w := sm.writer
	suspect := (sm.resent || sm.doubtful && w.beating) && p.ledger != nil
	switch {
	case sm.safe:
	case suspect && (now-p.started < quarantine || sm.doubtful && len(w.readers) == 0):
		return planDiscard
	case suspect && len(w.readers) > 0:
		// Their answers to the next heartbeat tell. One that is cut off never does.
		if sm.safe = w.allOrNone(sm.seq); sm.safe {
			w.unsureSince = 0
		} else if w.unsureSince = cmp.Or(w.unsureSince, now); now-w.unsureSince < longestDoubt {
			return planDiscard
		}
	case sm.seen >= sm.cut.SampleSize:
		sm.safe = true // only a reader with none of it is sent all of it
	case !final:
		return planLater
	case len(w.readers) > 0:
		return planDiscard
	}
	return planReady
}

func (p *Pipeline) mayRecord(w *writer) bool {
	return p.ledger == nil || !p.draining && p.recorded < 2*p.records() && w.recorded < maxRecordedPerWriter
}

// fix makes the planned cut final, before the first fragment leaves. It
// reports false if the sample has to be planned again.
func (p *Pipeline) fix(sm *sample) bool {
	w, size := sm.writer, sm.cut.FragmentSize
	if sm.fixed || size == 0 {
		return true
	}
	if p.ledger != nil && w.mayRepair() && (size != sm.writerSize || sm.guessed) && !sm.leaked {
		if p.ledger.Record(sm.entry()) != nil {
			sm.leaked = true
			return false
		}
		if p.Clock()-p.renewed > suspectPause {
			p.ledger.Forget(w.guid, sm.seq)
			sm.leaked = true
			return false
		}
		p.markRecorded(sm)
	}
	sm.fixed = true
	return true
}

func (p *Pipeline) markRecorded(sm *sample) {
	sm.recorded = true
	sm.writer.recorded++
	p.recorded++
}

// inherit takes over the cuts of an earlier process, so as to finish them.
func (p *Pipeline) inherit(now time.Duration) {
	if p.ledger == nil || p.Observe {
		return
	}
	for _, c := range p.ledger.Inherited() {
		w := p.writer(now, c.Writer)
		if w == nil || c.Size == 0 || w.find(c.Seq) != nil {
			continue
		}
		sm := p.newSample(w, c.Seq)
		sm.cut.FragmentSize, sm.writerSize, sm.fixed = c.Size, c.WriterSize, true
		w.inherited, w.plain = true, true
		p.markRecorded(sm)
	}
}

// resync copes with a lapse, in which the writers' own packets went by.
func (p *Pipeline) resync(now time.Duration) {
	p.started = now
	// What waits to be read is older than what went by. No queue is this long.
	for range 1 << 17 {
		if _, ok := p.Port.Read(); !ok {
			break
		}
		p.meter.Drops.Overrun++
	}
	for _, w := range p.writers {
		// Nothing is safe until a heartbeat says how far the writer has come.
		w.unshaped, w.countsLost = noSeq, true
		for i := range w.samples.len() {
			w.samples.at(i).safe, w.samples.at(i).doubtful = false, true
		}
		for _, r := range w.readers {
			r.missing, r.unbegun = rtps.Set{}, 0
		}
	}
}
