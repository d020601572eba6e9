package inspect

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

const (
	maxEndpoints = 1 << 15
	maxNameBytes = 8 << 20
)

// An endpoint is a writer, with its traffic, or a reader. Traffic is counted
// whether or not it has a name yet, so that discovery may come after it.
type endpoint struct {
	topic, typeName            string
	reader, reliable, stateful bool
	sender                     netip.Addr

	Usage
	seen                                fragment.Ranges // sequence numbers
	samples, sampleBytes                uint64
	maxSample                           uint32
	first, last                         time.Duration // of new samples
	retransmissions, retransmittedBytes uint64
	nacks                               uint64

	group   netip.AddrPort // where its multicast last went
	counted uint64         // the last datagram that was counted as its own
}

// A share is one submessage's claim on its datagram's bytes.
type share struct {
	usage  *Usage
	length int
	resent *uint64 // where they count too, if it is a retransmission
}

type endpointKey struct {
	guid rtps.GUID
	from netip.Addr // only in a Tally
}

// endpoint returns the record of a key, or nil if there is no room for it.
func (a *analysis) endpoint(key endpointKey) *endpoint {
	e := a.endpoints[key]
	if e == nil {
		if len(a.endpoints) >= maxEndpoints {
			a.Refused++
			return nil
		}
		e = &endpoint{stateful: key.guid.Entity.Keyed()}
		a.endpoints[key], a.order = e, append(a.order, e)
	}
	return e
}

// name takes an announcement from the table.
func (a *analysis) name(info rtps.Endpoint, writer bool) {
	e := a.endpoint(endpointKey{guid: info.GUID})
	if e == nil || e.topic != "" {
		return
	}
	if a.nameBytes+len(info.Topic)+len(info.Type) > maxNameBytes {
		a.Refused++
		return
	}
	a.nameBytes += len(info.Topic) + len(info.Type)
	e.describe(info, writer)
}

func (e *endpoint) describe(info rtps.Endpoint, writer bool) {
	e.topic, e.typeName, e.reader, e.reliable = info.Topic, info.Type, !writer, info.Reliable
	e.stateful = e.stateful || info.Durability > 0
}

// datagram counts one that opens with the RTPS magic, and took u on the link.
func (a *analysis) datagram(now time.Duration, d *fragment.Datagram, u Usage) {
	a.RTPS.add(u)
	a.shares = a.shares[:0]
	total, builtin, answers := 0, false, false
	m, err := rtps.Parse(d.Payload)
	for s, ok := m.Next(); ok && err == nil; s, ok = m.Next() {
		guid, ok := s.Writer()
		if !ok {
			continue
		}
		key := endpointKey{guid: guid}
		if a.table == nil {
			if key.from = d.Src.Addr(); !guid.Entity.Builtin() && (s.Kind == rtps.KindAckNack || s.Kind == rtps.KindNackFrag) {
				answers = true
				continue
			}
		}
		claim := share{usage: &a.Discovery, length: s.Length()}
		if guid.Entity.Builtin() {
			builtin = true
		} else if e := a.endpoint(key); e != nil {
			claim.usage = &e.Usage
			if a.submessage(now, e, s, d, u) {
				claim.resent = &e.retransmittedBytes
			}
		} else {
			continue
		}
		a.shares, total = append(a.shares, claim), total+claim.length
	}
	if builtin {
		a.Discovery.add(u.counts())
	}
	if builtin && a.table != nil {
		a.table.Observe(now, d.Src, d.Dst, d.Payload, true)
	}
	if total == 0 && !answers {
		a.Opaque.add(u)
	}
	for _, s := range a.shares {
		// Dividing what is left makes the shares add up exactly.
		part := u.Bytes * uint64(s.length) / uint64(total)
		u.Bytes, total = u.Bytes-part, total-s.length
		s.usage.Bytes += part
		if s.resent != nil {
			*s.resent += part
		}
	}
}

// counts returns u without its bytes, which are shared out.
func (u Usage) counts() Usage {
	u.Bytes = 0
	return u
}

// submessage counts one from or to a writer, and reports whether it is a retransmission.
func (a *analysis) submessage(now time.Duration, e *endpoint, s rtps.Submessage, d *fragment.Datagram, u Usage) bool {
	switch s.Kind {
	case rtps.KindAckNack:
		if ack, err := rtps.ParseAckNack(s); err == nil {
			if from, to := ack.Missing.Run(0); from < to {
				e.nacks++
			}
		}
	case rtps.KindNackFrag:
		e.nacks++
	case rtps.KindData, rtps.KindDataFrag:
		if e.counted != a.RTPS.Datagrams {
			e.counted = a.RTPS.Datagrams
			e.add(u.counts())
		}
		if !e.sender.IsValid() || e.sender.IsLoopback() {
			e.sender = d.Src.Addr()
		}
		data, err := rtps.ParseData(s)
		if err != nil || !data.Droppable() {
			return false
		}
		e.sample(now, &data)
		if a.copies.add(e, d.Dst, &data) {
			e.retransmissions++
			return true
		}
	}
	return false
}

func (e *endpoint) sample(now time.Duration, d *rtps.Data) {
	if e.seen.Has(d.Seq) {
		return
	}
	remember(&e.seen, d.Seq, d.Seq+1)
	if e.samples++; e.samples == 1 {
		e.first = now
	}
	e.last = now
	e.sampleBytes += uint64(d.SampleSize)
	e.maxSample = max(e.maxSample, d.SampleSize)
}
