package coretest

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// A Reader is a model of one reliable reader of one writer, as Cyclone DDS or Fast
// DDS has it, by the vendor in its GUID. It keeps no bytes.
type Reader struct {
	GUID rtps.GUID
	// DepthOne makes a Fast DDS reader give up a partial sample when a later one
	// begins, and acknowledge it.
	DepthOne bool
	// Got is what the application has received, in order, and GotAt when.
	Got   []int64
	GotAt []time.Duration

	next, last int64          // the first sample that it lacks, and the last that it knows of
	settled    map[int64]bool // beyond next: true if whole, false if it will never come
	partial    map[int64]*partial
	newest     int64 // of which it has taken a fragment

	count      int32
	heardAt    time.Duration // of the last heartbeat; 0 if none
	answerAt   time.Duration // 0 if no answer is due
	nackedAt   time.Duration
	nackedUpTo int64
}

type partial struct {
	pieces int64
	have   fragment.Ranges
}

// NewReader returns a reader that waits for the first sample.
func NewReader(guid rtps.GUID) *Reader {
	return &Reader{GUID: guid, next: 1, settled: map[int64]bool{}, partial: map[int64]*partial{}}
}

func (r *Reader) cyclone() bool { return r.GUID.Prefix.Vendor() == rtps.VendorCyclone }

// Next returns the first sample that it still waits for.
func (r *Reader) Next() int64 { return r.next }

// Data takes DATA or DATA_FRAG.
func (r *Reader) Data(now time.Duration, d *rtps.Data) {
	if _, done := r.settled[d.Seq]; done || d.Seq < r.next {
		return
	}
	if r.DepthOne && d.Seq < r.newest {
		return
	}
	if r.DepthOne && d.Seq > r.newest {
		for seq := range r.partial {
			r.settle(now, seq, false)
		}
		r.newest = d.Seq
	}
	if d.FragmentSize == 0 {
		r.last = max(r.last, d.Seq)
	} else {
		p := r.partial[d.Seq]
		if p == nil {
			p = &partial{pieces: (int64(d.SampleSize)-1)/int64(d.FragmentSize) + 1}
			r.partial[d.Seq] = p
		}
		if p.have.Add(int64(d.FirstFragment), int64(d.FirstFragment)+int64(d.Fragments)); p.have.At(0) != (fragment.Range{From: 1, To: p.pieces + 1}) {
			return
		}
	}
	r.settle(now, d.Seq, true)
}

func (r *Reader) settle(now time.Duration, seq int64, whole bool) {
	if _, done := r.settled[seq]; !done && seq >= r.next {
		r.settled[seq] = whole
		delete(r.partial, seq)
	}
	for whole, done := r.settled[r.next]; done; whole, done = r.settled[r.next] {
		if whole {
			r.Got, r.GotAt = append(r.Got, r.next), append(r.GotAt, now)
		}
		delete(r.settled, r.next)
		r.next++
	}
}

// Gap takes a GAP for the participant dest.
func (r *Reader) Gap(now time.Duration, dest rtps.Prefix, g *rtps.Gap) {
	if r.cyclone() && (r.heardAt == 0 || r.GUID != rtps.GUID{Prefix: dest, Entity: g.Reader}) {
		return
	}
	for seq := max(g.Start, r.next); seq < g.Also.Base+int64(g.Also.Len); seq++ {
		if seq < g.Also.Base || g.Also.Has(seq) {
			r.settle(now, seq, false)
		}
	}
}

// Heartbeat takes one.
func (r *Reader) Heartbeat(now time.Duration, h *rtps.Heartbeat) {
	fresh := h.Count > r.count || r.cyclone() && now-r.heardAt >= 500*time.Millisecond
	for seq := r.next; seq < h.First && (fresh || r.cyclone()); seq++ {
		r.settle(now, seq, false)
	}
	if !fresh {
		return
	}
	r.count, r.heardAt, r.last = h.Count, now, max(r.last, h.Last)
	switch missing := r.next <= r.last; {
	case h.Final && !missing:
	case !r.cyclone():
		r.answerAt = now + 5*time.Millisecond
	case missing && h.Reader == 0 && r.next <= r.nackedUpTo && now-r.nackedAt < 100*time.Millisecond:
		r.answerAt = r.nackedAt + 100*time.Millisecond // it has just asked for this
	default:
		r.answerAt = now
	}
}

// Answer returns what the reader says at this time, if anything.
func (r *Reader) Answer(now time.Duration) (a rtps.AckNack, nacks []rtps.NackFrag, ok bool) {
	if r.answerAt == 0 || now < r.answerAt {
		return a, nil, false
	}
	r.answerAt = 0
	a = rtps.AckNack{Reader: r.GUID.Entity, Missing: rtps.Set{Base: r.next}}
	end := r.last
	if first := slices.Sorted(maps.Keys(r.partial)); r.cyclone() && len(first) > 0 {
		end = first[0] // it asks for nothing behind a partial sample
	}
	for seq := r.next; seq <= end; seq++ {
		_, done := r.settled[seq]
		switch p := r.partial[seq]; {
		case p != nil:
			// Of a sample that no heartbeat has named, it knows only up to the last fragment that came.
			last := p.pieces
			if seq > r.last {
				last = p.have.At(p.have.Len()-1).To - 1
			}
			if n := p.nack(r.GUID.Entity, seq, last); n.Missing.Len > 0 {
				nacks = append(nacks, n)
			}
		case !done:
			a.Missing.Add(seq)
		}
	}
	if r.next <= end {
		r.nackedAt, r.nackedUpTo = now, end
	}
	return a, nacks, true
}

func (p *partial) nack(reader rtps.EntityID, seq, last int64) rtps.NackFrag {
	n := rtps.NackFrag{Reader: reader, Seq: seq}
	for i := int64(1); i <= last; i++ {
		if !p.have.Has(i) {
			n.Missing.Base = cmp.Or(n.Missing.Base, i)
			n.Missing.Add(i)
		}
	}
	return n
}
