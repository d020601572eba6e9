package pipeline

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// A writer's heartbeats wait behind the data that they speak of, and several
// become one. The counts that this saves are spent on heartbeats of our own,
// where they speed up repair. No count is ever above the writer's own: a Fast
// DDS reader would then ignore the writer until it caught up.

const (
	maxHeld        = 64 // heartbeats for different readers, on one stream
	maxSpareCounts = 64
)

// A held heartbeat is the writer's latest for one reader, or for all.
type held struct {
	dest rtps.Prefix
	rtps.Heartbeat
}

// noteHeartbeat takes what a heartbeat says of its writer.
func (p *Pipeline) noteHeartbeat(now time.Duration, w *writer, h *rtps.Heartbeat) {
	if !w.beating || w.countsLost {
		w.beating, w.countsLost = true, false
		w.unshaped, w.count, w.usedCount, w.groupCount = h.Last, h.Count, h.Count-1, h.Count-1
		for _, s := range w.streams {
			s.usedCount = h.Count - 1
			s.findReaders()
		}
	}
	w.count = later(w.count, h.Count)
	if before := w.first; rises(&w.first, h.First) {
		p.reshelve(now, w, before, w.first)
		for _, s := range w.streams {
			p.noteAbandoned(s, nil, before, w.first)
			if s.unshed > 0 {
				p.touch(s)
			}
		}
	}
}

// later returns the later of two counts, which may wrap.
func later(a, b int32) int32 {
	if b-a > 0 {
		return b
	}
	return a
}

func (p *Pipeline) holdHeartbeat(now time.Duration, s *stream, dest rtps.Prefix, h *rtps.Heartbeat) {
	if s.lastUsed = now; !s.hasBeat {
		s.hasBeat, s.usedCount, s.beatAt = true, h.Count-1, longAgo
		p.recount(now, s.writer)
	}
	if h.Liveliness {
		// It cannot wait, nor lose its flags to a later one.
		a := announcer{now: now, stream: s, open: p.openPacket(s), lowestQueued: s.lowestQueued()}
		p.sayHeartbeat(&a, dest, *h, s.takeCount())
		p.dispatch(now, &p.announced)
		return
	}
	next := held{dest, *h}
	i := slices.IndexFunc(s.held, func(o held) bool { return o.dest == dest && o.Reader == h.Reader })
	if i < 0 && len(s.held) >= maxHeld {
		i = 0
	} else if i >= 0 {
		next.Final = next.Final && s.held[i].Final
	}
	if i >= 0 {
		s.held = slices.Delete(s.held, i, i+1)
	}
	s.held = append(s.held, next)
	if p.touch(s); h.Last < s.lowestQueued() {
		// It must not fall behind the data that comes after it, either.
		p.announce(now, s, p.openPacket(s))
	}
}

// lastCount returns the last count that a reader of the stream may have seen.
func (s *stream) lastCount() int32 {
	w := s.writer
	used := later(s.usedCount, w.count-maxSpareCounts)
	if s.multicast() {
		return later(used, w.usedCount)
	}
	return later(used, w.groupCount)
}

// spareCount reports whether a count is left beyond those of held heartbeats.
func (s *stream) spareCount() bool {
	return s.hasBeat && !s.writer.countsLost && int(s.writer.count-s.lastCount()) > len(s.held)
}

// savesCount reports whether the heartbeat that follows this repair is better
// kept for when a NACK is lost. Cyclone DDS sends none to spare, and will send
// another within 100 ms.
func (s *stream) savesCount(d *delivery) bool {
	const enough = 3
	return s.writer.header.Vendor == rtps.VendorCyclone && d.round > 1 && d.copies > 1 && d.todo.Len() == 0 &&
		d.sample.fixed && d.sample.seq == s.highest && s.empty() && s.writer.count-s.lastCount() <= enough
}

// takeCount returns the next count or, with none left, the writer's last again.
func (s *stream) takeCount() int32 {
	w, count := s.writer, s.lastCount()+1
	if count-w.count > 0 {
		count = w.count
	}
	s.usedCount, w.usedCount = count, later(w.usedCount, count)
	if s.multicast() {
		w.groupCount = count
	}
	return count
}

// lowestQueued returns the first sample that the stream's readers have yet to
// be sent, by this stream or by multicast.
func (s *stream) lowestQueued() int64 {
	lowest := s.lowestOwn()
	for _, g := range s.writer.groups {
		lowest = min(lowest, g.lowestOwn())
	}
	if !s.multicast() {
		return lowest
	}
	// A group's readers may still be owed what was sent to them one by one.
	for _, u := range s.writer.streams {
		if u.lowestOwn() == noSeq {
			continue
		}
		if sm := s.writer.find(u.lowestOwn()); !sm.resent && (sm.seq < s.carried.From || sm.seq >= s.carried.To) {
			lowest = min(lowest, sm.seq)
		}
	}
	return lowest
}

func (s *stream) lowestOwn() int64 {
	lowest := noSeq
	for _, list := range [...]*deque[delivery]{&s.queue, &s.deferred} {
		if list.len() > 0 {
			lowest = min(lowest, list.at(0).sample.seq)
		}
	}
	return lowest
}

// A sample that the writer has given up is repaired from the cache for this
// long after it left. Its readers get nothing newer meanwhile.
const retainTime = 500 * time.Millisecond

// retains reports whether the stream's readers can still get the sample from us.
func (s *stream) retains(now time.Duration, sm *sample) bool {
	d := sm.on(s)
	if d == nil {
		d = sm.byGroup()
	}
	return d != nil && (d.state.unsent() || sm.complete() && sm.seq >= s.acked() &&
		(d.state == repairing || now-d.finished < retainTime && d.round < maxRetainedRounds))
}

const maxRetainedRounds = 8

// clamp narrows a heartbeat to what has left, and widens it to what is held.
func (s *stream) clamp(now time.Duration, h *rtps.Heartbeat, lowestQueued int64) {
	const farthest = 64
	w, acked := s.writer, s.acked()
	h.First, h.Last = min(h.First, lowestQueued), min(h.Last, lowestQueued-1)
	end := w.search(h.First)
	for i := end - 1; i >= max(end-farthest, 0) && w.samples.at(i).seq >= acked; i-- {
		if sm := w.samples.at(i); s.retains(now, sm) {
			h.First = sm.seq
		}
	}
}
