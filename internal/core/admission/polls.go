package admission

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/poll"
)

// FollowPolls applies changes to the poll table.
func (a *Admission) FollowPolls(now time.Duration) {
	if v := a.parts.Polls.Version() + 1; v != a.version {
		a.version = v
		for w := range a.parts.Roster.Writers() {
			a.Refilter(now, w)
		}
	}
}

// NewNeighbour notes that a reader may just have come within reach of a unicast copy.
func (a *Admission) NewNeighbour() { a.version = 0 }

// Refilter derives what follows for a writer from its rule, its readers and the polls.
func (a *Admission) Refilter(now time.Duration, w *roster.Writer) {
	wr, queues := a.writers.Of(w.Handle), a.parts.Backlog
	split := w.Filterable() && (w.Rule().Polled || a.parts.Polls.Requested(w.Topic()))
	wr.filtered = split || w.Filterable() && PollRule(w.Rule()) != poll.Rule{}
	moved := false
	for _, g := range w.Groups() {
		a.parts.Roster.Split(now, g, split)
		moved = queues.HandOver(now, g) || moved
	}
	for _, s := range w.Streams() {
		st := a.stream(s)
		a.identify(st)
		was := st.polled && !moved
		if st.polled = wr.filtered && len(s.Copies()) == 0; st.polled {
			st.polled, _ = a.parts.Polls.State(st.key(), st.rule())
		}
		if queues.SetPolled(s, st.polled); st.polled && !was {
			a.takeBack(now, st)
		}
		if wr.unjudged && !w.AwaitsName() {
			a.judgeHeld(now, st)
		}
		if seq, _ := queues.Held(s, 0); seq != 0 {
			a.Attend(now, s)
			a.parts.Agenda.Touch(s)
		}
	}
	wr.unjudged = wr.unjudged && w.AwaitsName()
	a.setGates(now, w)
}

// takeBack refuses what was queued for a subscriber before it began to poll.
func (a *Admission) takeBack(now time.Duration, st *stream) {
	var seqs []int64
	a.parts.Backlog.HoldUnpaid(st.Stream, func(seq int64) { seqs = append(seqs, seq) })
	for _, seq := range seqs {
		st.verdicts.admitted.Remove(seq, seq+1)
		st.verdicts.refused.Remember(seq)
		if st.verdicts.why = policy.Unpolled; !st.Writer().Promise().Defers(policy.Unpolled) {
			a.parts.Backlog.Skip(now, st.Stream, seq, reasons[policy.Unpolled])
		}
	}
}

// judgeHeld takes the samples that waited for their writer's name through the filter.
func (a *Admission) judgeHeld(now time.Duration, st *stream) {
	queues := a.parts.Backlog
	for seq, droppable := queues.Held(st.Stream, 0); seq != 0; seq, droppable = queues.Held(st.Stream, seq) {
		why, paid := st.verdicts.why, false
		if a.admitted(st, seq) {
			why = 0
		} else if !st.verdicts.refused.Has(seq) {
			why, paid = a.judge(now, st, seq, droppable, false)
		}
		next, _ := queues.Held(st.Stream, seq)
		switch {
		case why == 0:
			a.release(now, st, seq, paid)
		case !st.defers(why, 0), next != 0 && st.Contract().Keys == policy.Unkeyed:
			queues.Skip(now, st.Stream, seq, reasons[why])
		}
	}
}

// identify finds whose polls a stream obeys. A writer may send to every address
// that a reader announces, and those streams must agree.
func (a *Admission) identify(st *stream) {
	subscriber := st.Path().Addr()
	if st.writer.filtered {
		usual, locators := a.parts.Roster.Locators(st.Stream)
		subscriber = a.parts.Polls.Identify(st.Writer().Topic(), usual, locators)
	}
	if old := st.verdicts; old.addr != subscriber {
		st.verdicts = st.writer.subscribe(subscriber)
		for i := range old.admitted.Len() {
			st.verdicts.admitted.Add(old.admitted.At(i).From, old.admitted.At(i).To)
		}
		st.verdicts.highest = max(st.verdicts.highest, old.highest)
		a.unsubscribe(st, old)
	}
}

func (a *Admission) setGates(now time.Duration, w *roster.Writer) {
	for _, s := range w.Streams() {
		a.setGate(now, a.stream(s))
	}
}

// setGate shuts the gate on the stream that datagrams arrive for, while no
// subscriber behind it wants any. A sample that may be held has to come in.
func (a *Admission) setGate(now time.Duration, st *stream) {
	w := st.Writer()
	if a.parts.Gate == nil || !st.writer.filtered || w.Promise().Defers(policy.Unpolled) {
		a.openGate(w, st.own)
		return
	}
	wanted := func(st *stream) bool { return a.parts.Polls.ShutUntil(now, st.key(), st.rule()) != packet.Never }
	open, from := len(st.Copies()) == 0 && wanted(st), st.verdicts.highest+1
	for _, g := range w.Groups() {
		from = max(from, a.stream(g).verdicts.highest+1)
	}
	for _, c := range st.Copies() {
		open, from = open || wanted(a.stream(c)), max(from, a.stream(c).verdicts.highest+1)
	}
	if open {
		a.openGate(w, st.own)
	} else if from != st.own.gateFrom && a.parts.Gate.Shut(w.GUID(), st.own.addr, from, packet.Never) == nil {
		st.own.gateFrom = from // if the gate is full, the samples end here instead
	}
}

func (a *Admission) openGate(w *roster.Writer, sub *subscription) {
	if sub.gateFrom != 0 {
		a.parts.Gate.Open(w.GUID(), sub.addr)
		sub.gateFrom = 0
	}
}

// A Subscription is a filtered topic on its way to an address.
type Subscription struct {
	Topic string
	Addr  netip.Addr
}

// Poll returns the subscription whose polls a stream obeys, if it is filtered, and their state.
func (a *Admission) Poll(s *roster.Stream) (sub Subscription, polled bool, remaining int64) {
	if st := a.streams.Find(s.Handle); st != nil && st.writer.filtered {
		sub = Subscription{s.Writer().Topic(), st.verdicts.addr}
		polled, remaining = a.parts.Polls.State(st.key(), st.rule())
	}
	return sub, polled, remaining
}
