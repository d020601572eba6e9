package fragment

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// TrainBytes is the memory that a Reassembler takes for each datagram that it
// can hold in part.
const TrainBytes = maxUDP + 1

// A train waits this long for its other fragments. Any longer, and one that
// lost a fragment could be completed by a later datagram with the same id.
const trainTimeout = time.Second

// A Datagram is a whole UDP datagram.
type Datagram struct {
	Route
	Payload []byte
	// Hollow, unless 0, is where the poll gate cut the RTPS message. From
	// there to the end of that submessage, Payload holds zeros.
	Hollow int
	// Packets is how many IP packets it came in.
	Packets int
}

// A Reassembler makes datagrams of IPv4 and IPv6 packets. It ignores checksums,
// which on the sending host may not have been filled in yet.
type Reassembler struct {
	trains    []*train
	limit     int
	clock     uint64
	abandoned uint64
}

type trainKey struct {
	src, dst netip.Addr
	id       uint32
}

// A train is the fragments of one datagram. Offsets count from the UDP header.
type train struct {
	trainKey
	Datagram
	buf     []byte
	have    Ranges
	hole    Range
	length  int // 0 until the first fragment is here
	end     int // of the payload: short of length if the last fragment was trimmed
	started time.Duration
	used    uint64 // 0 while the train is free
}

// NewReassembler returns a Reassembler that holds at most the given number of
// partial datagrams. To start another it abandons the least recently fed.
func NewReassembler(trains int) *Reassembler { return &Reassembler{limit: max(trains, 1)} }

// Abandoned returns how many partial datagrams were given up.
func (r *Reassembler) Abandoned() uint64 { return r.abandoned }

// Add takes a packet, which may be shorter than its header says if the poll
// gate trimmed it, and returns the datagram that it completes, if any. The
// payload is valid until the next call, and no longer than packet is.
func (r *Reassembler) Add(now time.Duration, packet []byte) (d Datagram, complete bool, err error) {
	var p ipPacket
	if err := p.parse(packet); err != nil {
		return d, false, err
	}
	if p.offset == 0 && !p.more && len(p.body) == p.length {
		route, length, err := p.route()
		if err != nil {
			return d, false, err
		}
		return Datagram{Route: route, Payload: p.body[udpHeader:length], Packets: 1}, true, nil
	}
	if p.length == 0 || p.offset+p.length > maxUDP || p.more && p.length%8 != 0 {
		return d, false, ErrMalformed
	}
	t := r.train(now, &p)
	if err := t.add(&p); err != nil {
		t.used = 0
		return d, false, err
	}
	if t.length == 0 || t.have.Len() != 1 || t.have.At(0) != (Range{0, int64(t.length)}) {
		return d, false, nil
	}
	t.used = 0
	t.Payload = t.buf[udpHeader:t.end]
	return t.Datagram, true, nil
}

// train finds or starts the train that p belongs to.
func (r *Reassembler) train(now time.Duration, p *ipPacket) *train {
	r.clock++
	key := trainKey{p.src, p.dst, p.id}
	var spare *train
	for _, t := range r.trains {
		if t.used != 0 && t.trainKey == key {
			if now-t.started < trainTimeout && (p.offset != 0 || t.length == 0) {
				t.used = r.clock
				return t
			}
			r.abandoned++
			t.used = 0
		}
		if spare == nil || t.used < spare.used {
			spare = t
		}
	}
	if len(r.trains) < r.limit && (spare == nil || spare.used != 0 && now-spare.started < trainTimeout) {
		spare = &train{buf: make([]byte, TrainBytes)}
		r.trains = append(r.trains, spare)
	}
	if spare.used != 0 {
		r.abandoned++
	}
	spare.have.Clear()
	*spare = train{trainKey: key, buf: spare.buf, have: spare.have, started: now, used: r.clock}
	return spare
}

func (t *train) add(p *ipPacket) (err error) {
	t.Packets++
	from, to := int64(p.offset), int64(p.offset+p.length)
	trimmed := len(p.body) < p.length
	switch {
	case from == 0:
		if t.Route, t.length, err = p.route(); err != nil {
			return err
		}
		t.end, to = t.length, min(to, int64(t.length))
		if trimmed && len(p.body) < t.length {
			return t.hollow(p.body, to)
		}
	case t.hole.To != 0 && from >= t.hole.From && from < t.hole.To && (trimmed || to <= t.hole.To):
		if to > t.hole.To {
			t.end = int(t.hole.To)
		}
		t.have.Add(from, to)
		return nil
	case trimmed:
		return ErrMalformed
	}
	if t.length != 0 && (to > int64(t.length) || from != 0 && p.more == (to == int64(t.length))) {
		return ErrOverlap
	}
	// A fragment may straddle the end of the hole; any other overlap is fatal.
	start := from
	if from >= t.hole.From && from < t.hole.To {
		start = t.hole.To
	}
	if t.have.Overlaps(start, to) || !t.have.Add(start, to) {
		return ErrOverlap
	}
	copy(t.buf[start:to], p.body[start-from:])
	return nil
}

// hollow takes a first packet, ending at to, that was trimmed down to head.
func (t *train) hollow(head []byte, to int64) error {
	end, ok := rtps.CutSubmessageEnd(head[udpHeader:], t.length-udpHeader)
	if !ok {
		return ErrMalformed
	}
	t.Hollow, t.hole = len(head)-udpHeader, Range{int64(len(head)), int64(udpHeader + end)}
	copy(t.buf, head)
	clear(t.buf[t.hole.From:t.hole.To])
	t.have.Add(0, t.hole.To)
	if to > t.hole.To { // what followed the hole in this packet is gone, so the rest is unreadable
		t.end = int(t.hole.To)
		t.have.Add(0, to)
	}
	return nil
}
