package pipeline

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// A reader takes nothing from a writer that has been withdrawn. So the
// withdrawal of a writer, or of its participant, waits for the writer's samples.
const (
	// It follows them by this much, as the reader takes the two on different threads.
	goodbyeGap = 20 * time.Millisecond
	// It gives up on samples that do not move, as behind a closed controller.
	goodbyePatience = 3 * time.Second
	// A participant's later announcements wait behind the withdrawal of one of
	// its writers, so while it lives, that is held no longer than this.
	longestGoodbye = 10 * time.Second
	goodbyeLook    = 5 * time.Millisecond
	maxGoodbyes    = 4096 // datagrams; more leave at once
)

// A departure is a writer or a participant whose withdrawal waits.
type departure struct {
	writers  []*writer
	messages []goodbye
	since    time.Duration
}

type goodbye struct {
	*parcel
	seq int64
}

// holdsGoodbye reports whether a submessage is a withdrawal that has to wait, and keeps it if so.
func (p *Pipeline) holdsGoodbye(now time.Duration, l *lane, sub *rtps.Submessage) bool {
	gone, seq, ok := withdrawal(sub)
	if !ok {
		return false
	}
	d := p.departures[gone]
	if d == nil {
		d = &departure{writers: p.writersOf(gone), since: now}
		for _, w := range d.writers {
			w.leaving = true
			for _, s := range w.streams {
				p.release(now, s)
			}
		}
		if !d.waits(now) {
			return false
		}
		p.departures[gone] = d
	}
	if slices.ContainsFunc(d.messages, func(g goodbye) bool { return g.seq == seq && g.route.Dst == l.route.Dst }) {
		return true
	}
	message := p.alone(sub)
	if message == nil || p.goodbyes >= maxGoodbyes || p.used()+parcelCost(message) > p.budget+p.headroom {
		return false
	}
	p.goodbyes++
	d.messages = append(d.messages, goodbye{p.newParcel(now, l, message), seq})
	return true
}

// withdrawal returns the writer or participant that a submessage withdraws.
func withdrawal(sub *rtps.Submessage) (gone rtps.GUID, seq int64, ok bool) {
	if from, _ := sub.Writer(); sub.Kind != rtps.KindData || from.Entity != rtps.ParticipantsWriter && from.Entity != rtps.PublicationsWriter {
		return gone, 0, false
	}
	d, _ := rtps.ParseData(*sub)
	gone, ok = d.Withdrawn()
	return gone, d.Seq, ok
}

func (p *Pipeline) writersOf(gone rtps.GUID) (writers []*writer) {
	if w := p.writers[gone]; w != nil {
		return []*writer{w}
	}
	for _, w := range p.writers {
		if gone.Entity == rtps.EntityParticipant && w.guid.Prefix == gone.Prefix && !w.guid.Entity.Builtin() {
			writers = append(writers, w)
		}
	}
	return writers
}

func (d *departure) waits(now time.Duration) bool {
	for _, w := range d.writers {
		if w.parked.len() > 0 && now-d.since < goodbyePatience {
			return true
		}
		for _, s := range w.streams {
			patience := goodbyeGap
			switch {
			case s.parcels.len()+s.repairs.len()+s.queue.len() > 0:
				if now-d.since < goodbyePatience {
					return true
				}
				patience = goodbyePatience
			case s.acked() <= s.awaiting:
				patience += 2 * s.dest.answerTime // a NACK may be on its way
			}
			if s.sentAt != 0 && now-s.sentAt < patience {
				return true
			}
		}
	}
	return false
}

// sayGoodbyes sends the withdrawals that have waited enough, and returns when to look again.
func (p *Pipeline) sayGoodbyes(now time.Duration) time.Duration {
	if len(p.departures) == 0 {
		return packet.Never
	}
	for gone, d := range p.departures {
		_, exiting := p.departures[rtps.GUID{Prefix: gone.Prefix, Entity: rtps.EntityParticipant}]
		if !p.released && d.waits(now) && (exiting || now-d.since < longestGoodbye) {
			for _, w := range d.writers {
				w.lastHeard = now
			}
			continue
		}
		for _, g := range d.messages {
			if dest := p.destination(now, g.route.Dst.Addr()); dest != nil {
				p.postControl(now, dest, &g.lane, g.payload, true)
			}
			p.freeParcel(g.parcel)
			p.goodbyes--
		}
		delete(p.departures, gone)
	}
	return now + goodbyeLook
}
