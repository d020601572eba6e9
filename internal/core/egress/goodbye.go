package egress

import (
	"bytes"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// A reader takes nothing from a writer that has been withdrawn. So the
// withdrawal of a writer, or of its participant, waits for the writer's samples.
const (
	// It follows them by a scheduler's delay, as the reader takes the two on different threads.
	goodbyeGap = 20 * time.Millisecond
	// It gives up on samples that do not move, as behind a closed controller, after
	// three periods of the built-in fixed_rate.
	goodbyePatience = 3 * time.Second
	// A participant's later announcements wait behind the withdrawal of one of
	// its writers, so while it lives, that is held no longer than a usual lease.
	longestGoodbye = 10 * time.Second
	goodbyeLook    = 5 * time.Millisecond
	// maxGoodbyes is in bytes, each message's with goodbyeCost. More leave at once.
	maxGoodbyes = 1 << 20
	goodbyeCost = 256
)

// A departure is a writer or a participant whose withdrawal waits.
type departure struct {
	writers  []*roster.Writer
	messages []goodbye
	since    time.Duration
}

type goodbye struct {
	envelope intake.Envelope
	payload  []byte
	seq      int64
}

// holdsGoodbye reports whether a submessage is a withdrawal that has to wait, and keeps it if so.
func (e *Egress) holdsGoodbye(now time.Duration, envelope *intake.Envelope, ev *intake.Event) bool {
	gone, ok := ev.Withdrawn()
	if !ok || e.goodbyes >= maxGoodbyes {
		return false
	}
	d := e.departures[gone]
	if d == nil {
		if d = (&departure{writers: e.parts.Roster.Withdraw(gone), since: now}); !e.waits(now, d) {
			return false
		}
		e.departures[gone] = d
	}
	resent := slices.ContainsFunc(d.messages, func(g goodbye) bool { return g.seq == ev.Data.Seq && g.envelope.Route.Dst == envelope.Route.Dst })
	if payload := e.alone(ev); !resent && payload != nil {
		d.messages = append(d.messages, goodbye{*envelope, bytes.Clone(payload), ev.Data.Seq})
		e.goodbyes += len(payload) + goodbyeCost
	}
	return true
}

func (e *Egress) waits(now time.Duration, d *departure) bool {
	for _, w := range d.writers {
		for _, s := range w.Streams() {
			since, patience := e.parts.Protocol.SentAt(s), goodbyeGap
			switch {
			// A held sample has its chance of release first.
			case e.parts.Backlog.Pending(s), e.parts.Backlog.Busy(s) && (now == d.since || w.AwaitsName()):
				since, patience = max(since, d.since), goodbyePatience
			case e.parts.Protocol.Awaiting(s):
				patience += 2 * s.Path().AnswerTime() // a NACK may be on its way
			}
			if since != 0 && now-since < patience {
				return true
			}
		}
	}
	return false
}

// SayGoodbyes sends the withdrawals that have waited enough, or with all set every
// one, and returns when to call it again.
func (e *Egress) SayGoodbyes(now time.Duration, all bool) time.Duration {
	if len(e.departures) == 0 {
		return packet.Never
	}
	for gone, d := range e.departures {
		_, exiting := e.departures[rtps.GUID{Prefix: gone.Prefix, Entity: rtps.EntityParticipant}]
		if !all && e.waits(now, d) && (exiting || now-d.since < longestGoodbye) {
			for _, w := range d.writers {
				w.Keep(now)
			}
			continue
		}
		for _, g := range d.messages {
			if p := e.parts.Paths.To(now, g.envelope.Route.Dst.Addr()); p != nil {
				e.Control(now, p, &g.envelope, g.payload)
			}
			e.goodbyes -= len(g.payload) + goodbyeCost
		}
		delete(e.departures, gone)
	}
	return now + goodbyeLook
}

// Idle reports whether nothing waits for its turn to leave.
func (e *Egress) Idle() bool { return e.parts.Backlog.Idle() && len(e.departures) == 0 }
