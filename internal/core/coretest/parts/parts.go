// Package parts builds what admission and egress stand on, for their tests.
package parts

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/agenda"
	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/store"
)

// Queues is a host with a backlog of 1 MiB, whose machine has no wire yet.
type Queues struct {
	*coretest.Host
	Agenda   agenda.Agenda
	Store    *store.Store
	Protocol *reliability.Machine
	Backlog  *backlog.Backlog
}

// NewQueues is coretest.NewHost, with queues.
func NewQueues(t testing.TB, rate, yaml string) *Queues {
	t.Helper()
	q := &Queues{Host: coretest.NewHost(t, rate, yaml), Store: store.New(nil, func() time.Duration { return coretest.Start })}
	q.Store.Resize(1 << 20)
	q.Protocol = reliability.New(&q.Agenda, true)
	q.Backlog = backlog.New(q.Store, q.Protocol, &q.Agenda)
	q.Protocol.Connect(q.Backlog, nil)
	return q
}

// Drain takes all that may leave on a stream, and returns the number of each run of pieces.
func (q *Queues) Drain(now time.Duration, s *roster.Stream) (seqs []int64) {
	for {
		e, run := q.Backlog.Next(now, s)
		if e == nil {
			return seqs
		}
		seqs = append(seqs, e.Seq())
		e.Sample().Fix()
		q.Backlog.Took(now, s, e, run, true)
	}
}
