package pipeline

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// For this long after a NACK, what the writer sends is its answer to that.
const answerWindow = 250 * time.Millisecond

// takeData takes DATA or DATA_FRAG for a stream, and reports whether this was
// the first sight of its sample there.
func (p *Pipeline) takeData(now time.Duration, s *stream, sub *rtps.Submessage, d *rtps.Data, hollow bool) bool {
	w, ctx := s.writer, &sub.Context
	if d.FragmentSize != 0 {
		w.fragmentSize = d.FragmentSize
	}
	sm := w.find(d.Seq)
	// One copy of a sample may be padded to four bytes, and another not.
	if sm != nil && sm.cut.SampleSize != 0 && (sm.cut.SampleSize+3)&^3 != (int64(d.SampleSize)+3)&^3 {
		s.meters.dropped(reasonMalformed)
		return false
	}
	if sm != nil {
		if dl := sm.on(s); dl != nil {
			if !hollow {
				p.takeMore(now, dl, ctx, d)
			}
			return false
		}
		if now-sm.asked < answerWindow && sm.byGroup() != nil {
			if !hollow && !p.supply(now, s, sm, ctx, d) {
				s.meters.dropped(reasonDuplicate)
			}
			return false
		}
	}
	if s.bestEffort && d.Seq == s.ended && d.Offset() > 0 {
		return false
	}
	if sm == nil && d.Seq <= s.highest && s.inFlight(now, d.Seq) {
		s.meters.dropped(reasonDuplicate)
		return false
	}
	if d.Seq > s.written {
		s.written, s.wroteAt, s.unasked = d.Seq, now, true
		if w.promise.Lease > 0 {
			p.touch(s)
		}
		if d.Offset() == 0 {
			_, s.keysShown = d.KeyHash()
		}
	}
	return p.admit(now, s, sub, d, hollow)
}

func (p *Pipeline) enqueue(now time.Duration, s *stream, ctx *rtps.Context, d *rtps.Data, state deliveryState, counted bool) {
	w := s.writer
	if why := p.refusal(now, s, d); why != nil {
		s.meters.dropped(why)
		if s.ended = d.Seq; counted && s.bestEffort {
			p.refund(now, s)
		}
		return
	}
	sm := w.find(d.Seq)
	if sm == nil {
		sm = p.newSample(w, d.Seq)
	}
	dl := p.newDelivery(sm, s, ctx.Dest, d.Reader)
	dl.counted = counted
	if d.Offset() == 0 {
		dl.through = int64(len(d.Payload))
	}
	if d.FragmentSize == 0 && d.Seq <= s.highest && w.missed(d.Seq) {
		s.dest.loss.addLost(1, 0)
		dl.round, dl.copies = 1, s.dest.loss.copies(1, 2)
	}
	dl.charged = int(d.SampleSize) + deliveryCost
	p.insert(now, dl, state)
	p.feed(now, sm, ctx, d)
}

// insert puts a delivery in its stream's queue, or among the deferred.
func (p *Pipeline) insert(now time.Duration, d *delivery, state deliveryState) {
	s := d.stream
	list := s.listOf(state)
	i := search(list, d.sample.seq)
	if d.arrived = now; i < list.len() {
		// Whatever releases the samples behind it must release this one too.
		d.arrived = min(now, list.at(i).arrived)
	} else if state == queued {
		s.noteArrival(now)
	}
	list.insert(i, d)
	s.unshed++
	p.activate(d, state, d.charged-deliveryCost)
}

func (s *stream) listOf(state deliveryState) *deque[delivery] {
	if state == deferred {
		return &s.deferred
	}
	return &s.queue
}

// refusal returns why a sample cannot be queued, or nil with room made for it.
func (p *Pipeline) refusal(now time.Duration, s *stream, d *rtps.Data) reason {
	if d.SampleSize > maxSampleSize {
		return reasonLimit
	}
	if s.bestEffort && int(d.SampleSize) > p.budget {
		return reasonMemory
	}
	cost := sampleCost + deliveryCost + dataCost(d)
	for !p.reserve(now, cost, s) {
		// A reliable reader needs the lowest number first.
		if s.bestEffort || s.queue.len() == 0 || s.queue.back().sample.seq < d.Seq {
			return reasonMemory
		}
		p.drop(now, s.queue.back(), reasonMemory)
	}
	return nil
}

func dataCost(d *rtps.Data) int {
	return fragment.Cost(len(d.Payload)) + fragment.Cost(len(d.InlineQoS.Bytes))
}

func search(list *deque[delivery], seq int64) int {
	return list.search(seq, func(d *delivery) int64 { return d.sample.seq })
}

// activate accounts for a delivery that has joined the queue or the repairs.
func (p *Pipeline) activate(d *delivery, state deliveryState, bytes int) {
	d.state, d.charged = state, bytes+deliveryCost
	d.sample.active++
	d.sample.unshelve()
	p.addQueued(d.stream, state.pending(), d.charged)
	p.touch(d.stream)
}

// takeMore takes further bytes, or a retransmission, of a sample that has a
// delivery on this stream.
func (p *Pipeline) takeMore(now time.Duration, dl *delivery, ctx *rtps.Context, d *rtps.Data) {
	s, sm := dl.stream, dl.sample
	from, to := d.Offset(), d.Offset()+int64(len(d.Payload))
	original := from == dl.through && to > from
	if original {
		dl.through = to
	}
	window := answerWindow
	if p.ledger == nil {
		window = 0 // no NACK comes this way, so the writer has to be believed
	}
	answer := now-sm.asked < window
	var again fragment.Range
	switch widened := !answer && dl.reach(ctx.Dest, d.Reader); {
	case !dl.started:
	case widened:
		again = sm.cut.All()
	case !original && !answer && dl.state == resting && now-dl.finished >= window:
		// The writer answers a NACK that did not pass here, and so was not
		// translated: of a recut sample, any piece may be the one that is missing.
		if again = sm.cut.Covering(from, to); sm.cut.FragmentSize != sm.writerSize {
			again = sm.cut.All()
		}
	}
	if again.To > again.From {
		dl.todo.Add(again.From, again.To)
		p.resume(now, dl)
	}
	if !p.supply(now, s, sm, ctx, d) && !original && again.To == 0 {
		s.meters.dropped(reasonDuplicate)
	}
}

// supply adds bytes to a sample if some delivery lacks them, and reports
// whether one did.
func (p *Pipeline) supply(now time.Duration, s *stream, sm *sample, ctx *rtps.Context, d *rtps.Data) bool {
	p.learnSize(sm, d)
	cost := 0
	sm.eachLack(d, func(from, to int64) { cost += fragment.Cost(int(to - from)) })
	if cost == 0 {
		return false
	}
	cost += fragment.Cost(len(d.InlineQoS.Bytes))
	w := s.writer
	room := p.reserve(now, cost, s)
	for !room && !s.bestEffort && s.queue.len() > 0 && s.queue.back().sample.seq > d.Seq {
		p.drop(now, s.queue.back(), reasonMemory)
		room = p.reserve(now, cost, s)
	}
	if sm = w.find(d.Seq); sm == nil {
		return true
	}
	if !room {
		// A reliable sample leaves in part, and its reader asks for the rest.
		sm.saw(d)
		if dl := sm.on(s); dl != nil && dl.state.unsent() && s.bestEffort {
			p.drop(now, dl, reasonMemory)
		}
		return true
	}
	p.feed(now, sm, ctx, d)
	for _, dl := range sm.deliveries {
		if dl.state != resting {
			p.touch(dl.stream)
		} else if dl.todo.Len() > 0 {
			p.resume(now, dl)
		}
	}
	p.shelve(now, sm)
	return true
}

// eachLack calls f for each run of d's bytes that a delivery waits for. A repair
// takes only its pieces, of a fragment that may be fifty times their size.
func (sm *sample) eachLack(d *rtps.Data, f func(from, to int64)) {
	start, end := d.Offset(), min(d.Offset()+int64(len(d.Payload)), sm.cut.SampleSize)
	lack := func(from, to int64) {
		if from, to = max(from, start), min(to, end); from < to && !sm.body.Has(from, to) {
			f(from, to)
		}
	}
	if slices.ContainsFunc(sm.deliveries, func(dl *delivery) bool { return dl.state.unsent() }) {
		lack(start, end)
		return
	}
	for _, dl := range sm.deliveries {
		for i := range dl.todo.Len() {
			lack(sm.cut.Bytes(dl.todo.At(i)))
		}
	}
}

// feed copies into the sample, for which room has been reserved.
func (p *Pipeline) feed(now time.Duration, sm *sample, ctx *rtps.Context, d *rtps.Data) {
	if sm.order == 0 {
		sm.cut.SampleSize = int64(d.SampleSize)
		sm.begin(d)
	}
	// Cyclone DDS gives the time and the inline QoS with the first fragment only.
	if !sm.time.Valid {
		sm.time = ctx.Time
	}
	if sm.order == 0 || sm.head.InlineQoS.Bytes == nil && len(d.InlineQoS.Bytes) > 0 {
		sm.head = rtps.Data{Writer: d.Writer, Seq: d.Seq, Key: d.Key, NonStandard: d.NonStandard}
		if sm.head.InlineQoS.BigEndian = d.InlineQoS.BigEndian; len(d.InlineQoS.Bytes) > 0 {
			sm.head.InlineQoS.Bytes = p.pool.Copy(d.InlineQoS.Bytes)
		}
		sm.instance, sm.keyed = d.KeyHash()
		sm.droppable = d.Droppable()
	}
	p.learnSize(sm, d)
	sm.saw(d)
	sm.batch = max(sm.batch, d.Fragments)
	sm.fed, sm.order = now, p.arrivals
	from, size := d.Offset(), sm.cut.SampleSize
	to := from + int64(len(d.Payload))
	sm.eachLack(d, func(a, b int64) { sm.body.Add(&p.pool, a, d.Payload[a-from:b-from]) })
	if to == int64(d.SampleSize) && to < size {
		var padding [3]byte
		sm.body.Add(&p.pool, to, padding[:size-to])
	}
	if sm.complete() {
		for _, dl := range sm.deliveries {
			dl.stream.unshed++
		}
	}
}
