package admission

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/poll"
)

type writer struct {
	filtered      bool // the poll table has a say
	unjudged      bool // samples are held from before it had a name
	subscriptions []*subscription
}

// A subscription remembers the verdicts on a writer's samples for an address, so
// that each counts once, however many fragments, ports and resends it takes.
type subscription struct {
	addr              netip.Addr
	users             int
	admitted, refused list.Seqs
	highest           int64          // that was admitted
	why               policy.Refusal // the last

	offeredAt, period time.Duration // of the writer's samples
	quietAt           time.Duration // when a held sample is taken for the last

	gateFrom int64 // from which sample the gate is shut; 0 if it is open
}

var (
	refusals = [...]policy.Refusal{poll.Unpolled: policy.Unpolled, poll.TooSoon: policy.TooSoon, poll.NotNth: policy.NotNth}
	reasons  = [...]meter.Reason{0: meter.Unpolled, policy.Unpolled: meter.Unpolled, policy.TooSoon: meter.MaxHz, policy.NotNth: meter.EveryNth}
)

func (w *writer) subscribe(addr netip.Addr) *subscription {
	i := slices.IndexFunc(w.subscriptions, func(sub *subscription) bool { return sub.addr == addr })
	if i < 0 {
		i, w.subscriptions = len(w.subscriptions), append(w.subscriptions, &subscription{addr: addr})
	}
	w.subscriptions[i].users++
	return w.subscriptions[i]
}

func (a *Admission) unsubscribe(st *stream, sub *subscription) {
	if sub.users--; sub.users == 0 {
		st.writer.subscriptions = list.Without(st.writer.subscriptions, sub)
		a.openGate(st.Writer(), sub)
	}
}

func (sub *subscription) admit(seq int64) {
	sub.admitted.Remember(seq)
	sub.highest = max(sub.highest, seq)
}

// PollRule returns the part of a topic's rule that the poll table applies.
func PollRule(t *config.Topic) poll.Rule {
	return poll.Rule{Polled: t.Polled, MaxHz: t.MaxHz, EveryNth: t.EveryNth}
}

func (st *stream) key() poll.Key {
	return poll.Key{Topic: st.Writer().Topic(), Subscriber: st.verdicts.addr, Publisher: st.Writer().GUID()}
}

func (st *stream) rule() poll.Rule { return PollRule(st.Writer().Rule()) }

// admitted reports whether the filter has passed a sample. A verdict for a
// multicast group holds for the unicast that repairs it, unless that subscriber polls.
func (a *Admission) admitted(st *stream, seq int64) bool {
	passed := func(g *roster.Stream) bool { return a.stream(g).verdicts.admitted.Has(seq) }
	return st.verdicts.admitted.Has(seq) || !st.polled && slices.ContainsFunc(st.Writer().Groups(), passed)
}

// judge asks the poll table about a new sample. One that the gate trimmed is unpolled.
func (a *Admission) judge(now time.Duration, st *stream, seq int64, droppable, trimmed bool) (why policy.Refusal, paid bool) {
	if !st.writer.filtered || !droppable && !trimmed {
		return 0, false
	}
	v, verdict := st.verdicts, poll.Unpolled
	if !trimmed {
		verdict = a.parts.Polls.AdmitWith(now, st.key(), st.rule(), st.Writer().Rule().Match)
	}
	if v.offeredAt != 0 {
		v.period = max(now-v.offeredAt, v.period-v.period/8) // the longest recent gap
	}
	if v.offeredAt, why = now, refusals[verdict]; why != 0 {
		v.refused.Remember(seq)
		v.why = why
	}
	var slot time.Duration
	if hz, _ := a.parts.Polls.Limits(st.key(), st.rule()); hz > 0 {
		slot = time.Duration(float64(time.Second) / hz)
	}
	v.quietAt = now + policy.Quiet(v.why, v.period, slot)
	return why, verdict == poll.Counted
}

// defers reports whether a refused sample of this size is held, as it may be the last.
func (st *stream) defers(why policy.Refusal, size int) bool {
	// To leave this much unacknowledged would block the publisher, for every subscriber.
	c, limit := st.Contract(), st.Writer().Dialect().UnackedBytes
	return c.Defers(why) && (c.History != policy.KeepAll || c.Delivery != policy.Reliable || limit == 0 || size <= limit)
}

// Attend gives back the polls of a stream's lost samples, and releases the held
// ones that may now leave.
func (a *Admission) Attend(now time.Duration, s *roster.Stream) {
	st, w := a.streams.Find(s.Handle), s.Writer()
	if st == nil || w.AwaitsName() {
		return
	}
	for range a.parts.Backlog.Refunds(s) {
		a.parts.Polls.Refund(st.key())
		a.setGates(now, w)
	}
	st.releaseAt = packet.Never
	a.parts.Backlog.Prune(now, s, reasons[st.verdicts.why])
	for seq, droppable := a.parts.Backlog.Held(s, 0); seq != 0; seq, droppable = a.parts.Backlog.Held(s, seq) {
		verdict := poll.Pass
		if st.writer.filtered && droppable && !a.admitted(st, seq) {
			if now < st.verdicts.quietAt && !w.Withdrawn() {
				st.releaseAt = st.verdicts.quietAt
				return
			}
			verdict = a.parts.Polls.AdmitLate(now, st.key(), st.rule())
		}
		switch {
		case verdict == poll.Unpolled && !w.Promise().Defers(policy.Unpolled):
			a.parts.Backlog.Skip(now, s, seq, meter.Unpolled)
		case verdict == poll.Unpolled, verdict == poll.TooSoon && !w.Withdrawn():
			st.releaseAt = a.parts.Polls.ShutUntil(now, st.key(), st.rule())
			return
		default:
			a.release(now, st, seq, verdict == poll.Counted)
			a.setGates(now, w)
		}
	}
}

// release admits a held sample, for all the subscriber's streams.
func (a *Admission) release(now time.Duration, st *stream, seq int64, paid bool) {
	st.verdicts.admit(seq)
	a.parts.Backlog.Release(now, st.Stream, seq, paid)
	for _, s := range st.Writer().Streams() {
		if a.stream(s).verdicts == st.verdicts {
			a.parts.Agenda.Touch(s)
		}
	}
}

// Deadline returns when Attend has something to do on a stream, though nothing happens.
func (a *Admission) Deadline(s *roster.Stream) time.Duration {
	if st := a.streams.Find(s.Handle); st != nil {
		return st.releaseAt
	}
	return packet.Never
}
