package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// nameWait is how long discovery has to name a writer.
const nameWait = 5 * time.Second

// parking holds the traffic of writers that have no name yet, for as long as a
// name could mean that it must not leave. Data can precede its announcement.
type parking struct {
	byRule  bool // some topic is polled, or has a controller of its own
	writers []*writer
	bytes   int
}

func (k *parking) take(w *writer) *parcel {
	c := w.parked.at(0)
	w.parked.remove(0)
	k.bytes -= parcelCost(c.payload)
	return c
}

// next returns when to look for names again, which may come by another goroutine.
func (k *parking) next(now time.Duration) time.Duration {
	if len(k.writers) == 0 {
		return packet.Never
	}
	return now + 10*time.Millisecond
}

func (p *Pipeline) awaitsName(now time.Duration, w *writer) bool {
	return !w.named && now-w.born < nameWait && !w.protected && !p.draining && len(w.streams) == 0 &&
		(p.parking.byRule || p.Polls.Any())
}

// parks reports whether the writer's traffic has to be parked. If not, none is.
func (p *Pipeline) parks(now time.Duration, w *writer) bool {
	if p.awaitsName(now, w) {
		return true
	}
	for w.parked.len() > 0 {
		c := p.parking.take(w)
		p.replay(now, w, c)
		p.freeParcel(c)
	}
	return false
}

func (p *Pipeline) park(now time.Duration, w *writer, l *lane, message []byte, whole bool) {
	if message == nil {
		return
	}
	cost := parcelCost(message)
	if p.parking.bytes+cost > p.budget/2 || !p.reserve(now, cost, nil) {
		p.meter.Drops.Memory++
		return
	}
	if w.parked.len() == 0 {
		p.parking.writers = append(p.parking.writers, w)
		p.Directory.Wanted(now, w.guid, l.route.Src, l.route.Dst, false)
	}
	c := p.newParcel(now, l, message)
	c.whole = whole
	w.parked.push(c)
	p.parking.bytes += cost
}

func (p *Pipeline) replay(now time.Duration, w *writer, c *parcel) {
	if c.whole {
		p.queueWhole(now, w, &c.lane, c.payload)
		return
	}
	m, _ := rtps.Parse(c.payload) // alone made it
	for sub, ok := m.Next(); ok; sub, ok = m.Next() {
		if _, ok := sub.Writer(); ok {
			p.fromWriter(now, p.laneStream(now, w, &c.lane), &sub, false)
		}
	}
}

// unpark lets go of the writers that have been named, or have waited enough.
func (p *Pipeline) unpark(now time.Duration) {
	kept := p.parking.writers[:0]
	for _, w := range p.parking.writers {
		if w.parked.len() > 0 && w.version != p.Directory.Version() {
			p.refresh(now, w)
		}
		if w.parked.len() > 0 && p.parks(now, w) {
			kept = append(kept, w)
		}
	}
	clear(p.parking.writers[len(kept):])
	p.parking.writers = kept
}

// trimParking brings what is parked back within its half of the budget.
func (p *Pipeline) trimParking() {
	for _, w := range p.parking.writers {
		for w.parked.len() > 0 && p.parking.bytes > p.budget/2 {
			p.freeParcel(p.parking.take(w))
			p.meter.Drops.Memory++
		}
	}
}
