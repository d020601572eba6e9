package discovery

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"github.com/shaperd/shaperd/rtps"
)

const (
	idleTick  = 500 * time.Millisecond
	roundTick = 10 * time.Millisecond
	// restBetweenRounds keeps a stream of new wants from making a stream of participants.
	restBetweenRounds = 500 * time.Millisecond

	// Whatever the traffic suggests, the hellos and requests that leave this
	// host stay within this budget, or a flood of made-up participants would
	// draw ACKNACKs without bound.
	packetBurst     = 4000
	packetsInSecond = 100

	// Node names are only for show, so after the first few they get a round this seldom.
	nodeRounds     = 4
	nodeRoundEvery = 10 * time.Second
)

// AskOptions configures Ask.
type AskOptions struct {
	// Interfaces returns the names of the shaped interfaces. Other hosts are
	// asked only through these.
	Interfaces func() []string
	// Pulse, if set, ticks about twice a second, and spares Ask a timer while it has nothing to ask.
	Pulse <-chan time.Time
	Now   func() time.Duration
	Log   *slog.Logger
}

// Ask fetches what the table has missed from the nodes themselves, until ctx
// ends. It holds a socket, and sends, only while something is unknown. Failures
// are logged and tried again, so the error is always nil.
func Ask(ctx context.Context, t *Table, o AskOptions) error {
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	a := newAsker(t, o.Log, func() (network, error) { return openNetwork(o.Interfaces()) })
	defer a.finish(0)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for due := timer.C; ; {
		// During a round new wants wait for the next tick, to be taken together.
		wake := t.wake
		if a.round != nil {
			wake = nil
		}
		select {
		case <-ctx.Done():
			return nil
		case <-wake:
		case <-due:
		}
		if wait := a.step(o.Now()); wait == idleTick && o.Pulse != nil {
			timer.Stop()
			due = o.Pulse
		} else {
			timer.Reset(wait)
			due = timer.C
		}
	}
}

// An asker runs one round after another. Time is an argument.
type asker struct {
	table      *Table
	log        *slog.Logger
	open       func() (network, error)
	budget     *rate.Limiter
	nodeBudget *rate.Limiter
	round      *round
	rested     time.Duration
	review     time.Duration // when to look for queries again during a round
}

func newAsker(t *Table, log *slog.Logger, open func() (network, error)) *asker {
	return &asker{
		table: t, log: log, open: open,
		budget: rate.NewLimiter(packetsInSecond, packetBurst), nodeBudget: rate.NewLimiter(rate.Every(nodeRoundEvery), nodeRounds),
	}
}

// step does what is due, and returns how long to wait for the next.
func (a *asker) step(now time.Duration) time.Duration {
	if now < a.rested {
		return a.rested - now
	}
	var queries []query
	if a.round == nil || now >= a.review {
		queries, a.review = a.table.dueQueries(now, a.round == nil && a.nodeBudget.TokensAt(instant(now)) >= 1), now+planEvery
	}
	if a.round == nil {
		if len(queries) == 0 {
			return idleTick
		}
		net, err := a.open()
		if err != nil {
			a.log.Warn("cannot ask running nodes for their topics", "error", err)
			a.rested = now + backoff[0]
			return backoff[0]
		}
		if a.round = newRound(now, a, net); queries[0].nodes {
			a.nodeBudget.AllowN(instant(now), 1)
			a.round.role = rtps.RoleClient // to be spared all that a server knows
		}
	}
	for _, q := range queries {
		a.round.addQuery(now, q)
	}
	if !a.round.step(now) {
		a.log.Debug("asked running nodes for their topics", "hosts", len(a.round.peers),
			"unanswered", len(a.round.queries), "took", now-a.round.began)
		a.finish(now)
	}
	return roundTick
}

func instant(now time.Duration) time.Time { return time.Unix(0, int64(now)) }

func (a *asker) finish(now time.Duration) {
	if a.round != nil {
		a.round.close()
		a.round, a.rested = nil, now+restBetweenRounds
	}
}
