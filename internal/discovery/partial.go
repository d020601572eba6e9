package discovery

import (
	"bytes"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	maxPartialBytes = 4 << 20 // of all announcements that have arrived in part
	pieceOverhead   = 128     // charged for each fragment, so that small ones are bounded too
	partialLife     = 5 * time.Second
)

type sampleKey struct {
	writer rtps.GUID
	seq    int64
}

// A partial is a fragmented announcement. It holds only what has arrived.
type partial struct {
	head   rtps.Data // without a payload
	pieces map[int64][]byte
	cost   int
	heard  time.Duration
}

// partials reassembles announcements. The zero value is empty.
type partials struct {
	samples map[sampleKey]*partial
	cost    int
}

type progress int

const (
	unfinished progress = iota
	finished
	noRoom
)

// add takes a DATA_FRAG and, if that finishes its sample, returns the whole.
func (ps *partials) add(now time.Duration, key sampleKey, d *rtps.Data) (rtps.Data, progress) {
	if d.Sealed() {
		return rtps.Data{}, finished
	}
	p := ps.samples[key]
	if p != nil && (p.head.FragmentSize != d.FragmentSize || p.head.SampleSize != d.SampleSize) {
		ps.remove(key)
		p = nil
	}
	if ps.cost+len(d.Payload)+len(d.InlineQoS.Bytes)+int(d.Fragments)*pieceOverhead > maxPartialBytes {
		return rtps.Data{}, noRoom
	}
	if p == nil {
		p = &partial{pieces: map[int64][]byte{}}
		p.head = rtps.Data{Writer: d.Writer, Seq: d.Seq, Key: d.Key, FragmentSize: d.FragmentSize, SampleSize: d.SampleSize}
		if ps.samples == nil {
			ps.samples = map[sampleKey]*partial{}
		}
		ps.samples[key] = p
	}
	ps.cost -= p.cost
	p.take(now, d)
	ps.cost += p.cost
	if int64(len(p.pieces)) < p.count() {
		return rtps.Data{}, unfinished
	}
	ps.remove(key)
	whole := p.head
	whole.FragmentSize, whole.Payload = 0, make([]byte, 0, whole.SampleSize)
	for n := range p.count() {
		whole.Payload = append(whole.Payload, p.pieces[n+1]...)
	}
	return whole, finished
}

func (p *partial) take(now time.Duration, d *rtps.Data) {
	p.heard = now
	if len(p.head.InlineQoS.Bytes) == 0 {
		p.head.InlineQoS = rtps.Params{Bytes: bytes.Clone(d.InlineQoS.Bytes), BigEndian: d.InlineQoS.BigEndian}
		p.cost += len(d.InlineQoS.Bytes)
	}
	for n, rest := int64(d.FirstFragment), d.Payload; len(rest) > 0 && n < int64(d.FirstFragment)+int64(d.Fragments); n++ {
		size := int(min(int64(d.FragmentSize), int64(d.SampleSize)-(n-1)*int64(d.FragmentSize)))
		if p.pieces[n] == nil {
			p.pieces[n] = bytes.Clone(rest[:size])
			p.cost += size + pieceOverhead
		}
		rest = rest[size:]
	}
}

func (p *partial) count() int64 {
	size := int64(p.head.FragmentSize)
	return (int64(p.head.SampleSize) + size - 1) / size
}

// missing returns the lowest fragments still to come, if the sample has begun.
func (ps *partials) missing(key sampleKey) (set rtps.Set, begun bool) {
	p := ps.samples[key]
	if p == nil {
		return set, false
	}
	for set.Base = 1; p.pieces[set.Base] != nil; {
		set.Base++
	}
	for n := set.Base; n <= min(p.count(), set.Base+rtps.MaxSetBits-1); n++ {
		if p.pieces[n] == nil {
			set.Add(n)
		}
	}
	return set, true
}

func (ps *partials) remove(key sampleKey) {
	ps.cost -= ps.samples[key].cost
	delete(ps.samples, key)
}

func (ps *partials) expire(now time.Duration) {
	for key, p := range ps.samples {
		if now-p.heard > partialLife {
			ps.remove(key)
		}
	}
}
