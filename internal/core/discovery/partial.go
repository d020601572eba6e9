package discovery

import (
	"bytes"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// The bounds on announcements that have arrived in part.
const (
	maxPartials     = 1024
	maxPartialBytes = 4 << 20
	maxInlineQoS    = 256 // enough for a key hash and a status
	partialLife     = 5 * time.Second
)

type sampleKey struct {
	writer rtps.GUID
	seq    int64
}

// A partial is a fragmented announcement.
type partial struct {
	fragment.Sample
	cut   fragment.Cut
	qos   rtps.Params
	heard time.Duration
}

// partials reassembles announcements. The zero value is empty.
type partials struct {
	samples map[sampleKey]*partial
	pool    fragment.Pool
}

type progress int

const (
	noRoom progress = iota
	repeated
	advanced
	finished
)

// add takes a DATA_FRAG and, if that finishes its sample, makes it the whole.
func (ps *partials) add(now time.Duration, key sampleKey, d *rtps.Data) progress {
	p := ps.samples[key]
	if p != nil && p.cut.SampleSize != int64(d.SampleSize) {
		ps.remove(key)
		p = nil
	}
	if ps.pool.Used() > maxPartialBytes || p == nil && len(ps.samples) >= maxPartials {
		return noRoom
	}
	if p == nil {
		if ps.samples == nil {
			ps.samples = map[sampleKey]*partial{}
		}
		p = &partial{}
		ps.samples[key] = p
	}
	held := p.Held()
	p.Add(&ps.pool, d.Offset(), d.Payload)
	p.cut = fragment.Cut{SampleSize: int64(d.SampleSize), FragmentSize: d.FragmentSize}
	if n := len(d.InlineQoS.Bytes); n > 0 && n <= maxInlineQoS {
		p.qos = rtps.Params{Bytes: bytes.Clone(d.InlineQoS.Bytes), BigEndian: d.InlineQoS.BigEndian}
	}
	switch p.heard = now; {
	case p.Held() == held:
		return repeated
	case !p.Has(0, p.cut.SampleSize):
		return advanced
	}
	d.FragmentSize, d.InlineQoS, d.Payload = 0, p.qos, p.Append(nil, 0, p.cut.SampleSize)
	ps.remove(key)
	return finished
}

// missing returns the lowest fragments still to come, if the sample has begun.
func (ps *partials) missing(key sampleKey) (set rtps.Set, begun bool) {
	p := ps.samples[key]
	if p == nil {
		return set, false
	}
	for n := int64(1); n < p.cut.All().To; n++ {
		if p.Has(p.cut.Bytes(fragment.Range{From: n, To: n + 1})) {
			continue
		}
		if set.Len == 0 {
			set.Base = n
		}
		if !set.Add(n) {
			break
		}
	}
	return set, true
}

func (ps *partials) remove(key sampleKey) {
	ps.samples[key].Release(&ps.pool)
	delete(ps.samples, key)
}

func (ps *partials) expire(now time.Duration) {
	for key, p := range ps.samples {
		if now-p.heard > partialLife {
			ps.remove(key)
		}
	}
	ps.pool.Trim()
}
