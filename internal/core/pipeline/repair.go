package pipeline

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// takeInbound reads a copy of what the host received. The original has gone on
// to the writer, whose answer supplies the bytes that the cache lacks.
func (p *Pipeline) takeInbound(now time.Duration, d *fragment.Datagram, hop packet.Hop) {
	m, err := rtps.Parse(d.Payload)
	if err != nil || d.Hollow != 0 {
		return
	}
	p.heardFrom(now, d.Src.Addr(), hop.Peer)
	discovery := false
	for sub, ok := m.Next(); ok; sub, ok = m.Next() {
		guid, ok := sub.Writer()
		switch {
		case !ok:
		case sub.Kind != rtps.KindAckNack && sub.Kind != rtps.KindNackFrag:
			discovery = discovery || guid.Entity.Builtin()
		case p.Observe || guid.Entity.Builtin() && p.writers[guid] == nil:
		case sub.Kind == rtps.KindAckNack:
			if a, err := rtps.ParseAckNack(sub); err == nil {
				p.takeAckNack(now, d, guid, rtps.GUID{Prefix: sub.Source.Prefix, Entity: a.Reader}, &a)
			}
		default:
			if n, err := rtps.ParseNackFrag(sub); err == nil {
				p.takeNackFrag(now, d, guid, rtps.GUID{Prefix: sub.Source.Prefix, Entity: n.Reader}, sub.Source.Vendor, &n)
			}
		}
	}
	if discovery {
		p.Directory.Observe(now, d.Src, d.Dst, d.Payload, true)
	}
}

// answering returns the writer and the reader of an answer, or nils.
func (p *Pipeline) answering(now time.Duration, d *fragment.Datagram, writerID, readerID rtps.GUID) (*writer, *reader) {
	// Other hosts must not be able to fill the table of this one's writers.
	if p.writers[writerID] == nil && len(p.writers) >= maxWriters/4 {
		p.meter.Drops.Limit++
		return nil, nil
	}
	w := p.writer(now, writerID)
	if w == nil {
		return nil, nil
	}
	r := p.reader(now, w, readerID, d.Src, d.Dst)
	if r == nil {
		p.meter.Drops.Limit++
		return nil, nil
	}
	for _, s := range w.streams {
		if s.askedAt != 0 && slices.Contains(s.readers, r) {
			s.dest.answered(now - s.askedAt)
			s.askedAt = 0
		}
	}
	return w, r
}

func (p *Pipeline) takeAckNack(now time.Duration, d *fragment.Datagram, writerID, readerID rtps.GUID, a *rtps.AckNack) {
	from, to := a.Missing.Run(0)
	if from == to && p.writers[writerID] == nil {
		return
	}
	w, r := p.answering(now, d, writerID, readerID)
	if r == nil {
		return
	}
	if r.missing = a.Missing; rises(&r.acked, a.Missing.Base) {
		p.recount(now, w)
	}
	for _, s := range w.streams {
		if s.timedAt != 0 && (from < to || r.acked > s.timedSeq) && slices.Contains(s.readers, r) {
			if from == to {
				s.dest.timed(now, now-s.timedAt)
			}
			s.timedAt = 0
		}
	}
	if from == to {
		return
	}
	p.rewind(now, w, r, from)
	unicast := w.streamTo(r)
	for ; from < to; from, to = a.Missing.Run(to) {
		for seq := from; seq < to; seq++ {
			if dl := p.repairFor(now, w, r, unicast, seq, !w.split); dl != nil && dl.state == resting && !dl.stream.inFlight(now, seq) {
				all := dl.sample.cut.All()
				if all.To > longRun {
					p.overflowed(now, dl.origin())
				}
				dl.todo.Add(all.From, all.To)
				dl.round, dl.copies = dl.round+1, 1
				p.resume(now, dl)
			}
		}
	}
}

func (p *Pipeline) takeNackFrag(now time.Duration, d *fragment.Datagram, writerID, readerID rtps.GUID, vendor rtps.Vendor, n *rtps.NackFrag) {
	w, r := p.answering(now, d, writerID, readerID)
	if r == nil {
		return
	}
	unicast := w.streamTo(r)
	if unicast != nil {
		unicast.timedAt = 0
	}
	dl := p.repairFor(now, w, r, unicast, n.Seq, true)
	switch {
	case dl != nil:
	case vendor != rtps.VendorCyclone || !n.Missing.Has(1):
		p.noteLeak(now, w, n.Seq)
		return
	default:
		// Cyclone DDS reassembles by byte, and counts in the size of whichever
		// first fragment it gets. Without one, it is as good as having none.
		r.unbegun = n.Seq
		return
	}
	all, origin := dl.sample.cut.All(), dl.origin()
	dest := origin.stream.dest
	var scattered, inRuns int64
	for from, to := n.Missing.Run(0); from < min(to, all.To); from, to = n.Missing.Run(to) {
		switch end := min(to, all.To); {
		case dl.todo.Overlaps(from, end):
		case end-from >= longRun:
			inRuns += end - from
		default:
			scattered += end - from
		}
		dl.todo.Add(from, min(to, all.To))
	}
	if dl.round == 0 {
		dest.loss.addLost(scattered, inRuns)
	}
	if inRuns > 0 {
		p.overflowed(now, origin)
	}
	if dl.state == resting {
		dl.round++
		if dl.copies = 1; inRuns == 0 {
			dl.copies = dest.loss.copies(scattered, dl.round)
		}
		p.resume(now, dl)
	}
}

// origin returns the delivery by which the pieces that d repairs first left.
func (d *delivery) origin() *delivery {
	if g := d.sample.byGroup(); g != nil && d.through < 0 {
		return g
	}
	return d
}

// noteLeak notes that a reader holds part of a sample. If none of it has left
// through us, those are the writer's own fragments.
func (p *Pipeline) noteLeak(now time.Duration, w *writer, seq int64) {
	if seq < w.first || w.find(seq) == nil && !p.reserve(now, sampleCost, nil) {
		return
	}
	sm := w.find(seq)
	if sm == nil {
		sm = p.newSample(w, seq)
	}
	if !sm.fixed {
		sm.leaked = true
		p.shelve(now, sm)
	}
}

// repairFor returns the delivery by which r gets pieces of a sample again, or
// nil if that is not ours to do. If the sample was skipped, r gets a GAP.
// unicast, the stream that reaches r, may be nil.
func (p *Pipeline) repairFor(now time.Duration, w *writer, r *reader, unicast *stream, seq int64, fromGroup bool) *delivery {
	var own, group *delivery
	sm := w.find(seq)
	if sm != nil {
		if own = sm.on(unicast); fromGroup {
			group = sm.byGroup()
		}
	}
	if own == nil && group == nil {
		p.regap(w, r, unicast, seq)
		return nil
	}
	sm.asked = now
	switch {
	case own != nil:
	case unicast == nil || group.state.unsent() || p.used()+deliveryCost > p.budget+p.headroom:
		own = group
	default:
		own = p.newDelivery(sm, unicast, r.guid.Prefix, r.guid.Entity)
		own.started, own.finished, own.through = true, longAgo, -1
	}
	widened := own.reach(r.guid.Prefix, r.guid.Entity)
	// A NACK this soon after a repair was written before the repair arrived.
	if !own.started || !widened && own.state == resting && own.round > 0 && !own.stream.multicast() &&
		now-own.finished < own.stream.dest.answerTime/4 {
		return nil
	}
	return own
}

// regap owes a GAP again for a sample that was skipped and is still asked for.
func (p *Pipeline) regap(w *writer, r *reader, s *stream, seq int64) {
	if s == nil && len(w.groups) > 0 {
		s = w.groups[0]
	}
	if m := w.member(r.guid); s != nil && (m != nil && m.skipped.Has(seq) || s.skipped(seq)) {
		// Only this reader is told: one that matched later may be owed the sample.
		if n := len(s.gaps) - 1; n >= 0 && s.gaps[n].To == seq && s.gaps[n].dest == r.guid.Prefix && s.gaps[n].reader == r.guid.Entity {
			s.gaps[n].To++
		} else if len(s.gaps) < maxHeldGaps {
			s.gaps = append(s.gaps, heldGap{r.guid.Prefix, r.guid.Entity, fragment.Range{From: seq, To: seq + 1}})
		}
		p.touch(s)
	}
}

// resume puts a resting delivery that has pieces to send among the repairs.
func (p *Pipeline) resume(now time.Duration, d *delivery) {
	if d.state != resting || d.todo.Len() == 0 {
		return
	}
	if d.round > 0 {
		d.arrived = now
	}
	var pieces int64
	for i := range d.todo.Len() {
		pieces += d.todo.At(i).To - d.todo.At(i).From
	}
	d.stream.repairs.push(d)
	p.activate(d, repairing, int(min(pieces*int64(d.sample.cut.FragmentSize), d.sample.body.Held())))
}
