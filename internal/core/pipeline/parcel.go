package pipeline

import (
	"net/netip"
	"time"
	"unsafe"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// maxMessage is the most that UDP carries over IPv4.
const maxMessage = 65507

// With no controller to hold it, a parcel waits no longer than this. Nothing
// tells which parcels make up a sample, so this is all the shedding they get.
const parcelPatience = time.Second

// A parcel is a UDP payload that leaves as it is.
type parcel struct {
	lane
	payload []byte // on loan from the pool
	arrived time.Duration
	offset  int    // of its next IP fragment
	id      uint32 // of its IP fragments
	whole   bool   // while parked: it is not to be taken apart
	piece   bool   // it is part of a sample that has begun to leave
}

const parcelOverhead = int(unsafe.Sizeof(parcel{})) + 16

func parcelCost(payload []byte) int { return parcelOverhead + fragment.Cost(len(payload)) }

func (p *Pipeline) newParcel(now time.Duration, l *lane, payload []byte) *parcel {
	c := p.spareParcels.get()
	*c = parcel{lane: *l, payload: p.pool.Copy(payload), arrived: now}
	p.bookkeeping += parcelOverhead
	return c
}

func (p *Pipeline) freeParcel(c *parcel) {
	if c.piece {
		p.wrapped--
	}
	p.pool.Put(c.payload)
	c.payload = nil
	p.bookkeeping -= parcelOverhead
	p.spareParcels.put(c)
}

func (p *Pipeline) post(s *stream, c *parcel) {
	s.parcels.push(c)
	p.addQueued(s, 1, parcelCost(c.payload))
	p.touch(s)
}

// unpost takes a parcel out of the stream, and frees it.
func (p *Pipeline) unpost(now time.Duration, s *stream, i int) {
	c := s.parcels.at(i)
	s.parcels.remove(i)
	p.addQueued(s, -1, -parcelCost(c.payload))
	if c.offset > 0 {
		s.applyOptions(now)
	}
	p.freeParcel(c)
	p.touch(s)
}

func (p *Pipeline) dropParcel(now time.Duration, s *stream, i int, why reason) {
	s.meters.dropped(why)
	p.unpost(now, s, i)
}

func (p *Pipeline) controlStream(now time.Duration, d *destination) *stream {
	if d.control == nil {
		d.control = p.stream(now, p.control, netip.AddrPortFrom(d.addr, 0))
	}
	d.control.lastUsed = now
	return d.control
}

// postControl queues discovery, acknowledgements, heartbeats or GAPs. Unless it
// may evict other traffic, it makes do with the headroom.
func (p *Pipeline) postControl(now time.Duration, d *destination, l *lane, payload []byte, evict bool) {
	s := p.controlStream(now, d)
	if evict {
		p.reserve(now, parcelCost(payload), s)
	}
	if p.used()+parcelCost(payload) > p.budget+p.headroom {
		s.meters.dropped(reasonMemory)
		return
	}
	p.post(s, p.newParcel(now, l, payload))
	s.flow.Ready(now, s.parcels.at(0).arrived)
}

// A courier packs submessages into parcels for a destination's control queue.
type courier struct {
	fragment.Packer
	buf  []byte
	to   *destination // nil while no message is open
	lane lane
}

// start opens a new message, having dispatched the last.
func (p *Pipeline) start(now time.Duration, c *courier, to *destination, l *lane, limit int) {
	p.dispatch(now, c)
	c.to, c.lane = to, *l
	c.Start(c.buf[:0], l.header, limit)
}

func (p *Pipeline) dispatch(now time.Duration, c *courier) {
	if c.to != nil && !c.Empty() {
		c.buf = c.Bytes()
		p.postControl(now, c.to, &c.lane, c.buf, c == &p.relayed)
	}
	c.to = nil
}

// relay repacks a submessage for the control queue, in messages of at most
// limit bytes unless it is larger by itself.
func (p *Pipeline) relay(now time.Duration, to *destination, l *lane, sub *rtps.Submessage, limit int) {
	c := &p.relayed
	if c.to != nil && c.lane == *l && c.Submessage(sub) {
		return
	}
	if p.start(now, c, to, l, limit); c.Submessage(sub) {
		return
	}
	if message := p.alone(sub); message != nil {
		p.postControl(now, to, l, message, true)
	}
}

// alone returns a message, valid until the next use of p.scratch, that holds
// just this submessage. It is nil, and counted, if UDP could not carry it.
func (p *Pipeline) alone(sub *rtps.Submessage) []byte {
	var pk fragment.Packer
	if pk.Start(p.scratch[:0], sub.Source, maxMessage); !pk.Submessage(sub) {
		p.meter.Drops.Limit++
		return nil
	}
	return pk.Bytes()
}
