package backlog_test

import (
	"slices"
	"testing"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/coretest/parts"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/reliability"
)

const now = coretest.Start

func TestRepairsGoFirstAndAHeldSampleStopsThoseBehindIt(t *testing.T) {
	q := parts.NewQueues(t, "1gbit", "")
	w := q.Writer(0, discovery.Endpoint{Topic: "rt/a", Reliable: true})
	s := q.Stream(w, coretest.Base)
	q.Backlog.Enqueue(now, s, coretest.Sample(w, 1, 5000), backlog.Ticket{})
	q.Drain(now, s)
	for _, seq := range []int64{4, 3, 2} {
		q.Backlog.Enqueue(now, s, coretest.Sample(w, seq, 100), backlog.Ticket{Held: seq == 3})
	}
	q.Backlog.Repair(now, s, reliability.Repair{Seq: 1, Pieces: fragment.Range{From: 2, To: 3}, Copies: 1})
	if got := q.Drain(now, s); !slices.Equal(got, []int64{1, 2}) || q.Backlog.Front(s).Lowest != 3 || q.Backlog.Pending(s) || !q.Backlog.Busy(s) {
		t.Fatalf("%v left, and the front is %+v", got, q.Backlog.Front(s))
	}
	q.Backlog.Release(now, s, 3, false)
	if got := q.Drain(now, s); !slices.Equal(got, []int64{3, 4}) || !q.Backlog.Idle() {
		t.Errorf("%v left", got)
	}
}

func TestFullMemoryCostsTheLongestQueueWhatItCanBestSpare(t *testing.T) {
	for reliable, kept := range map[bool]int64{true: 1, false: 30} {
		q := parts.NewQueues(t, "1gbit", "")
		flood, modest := q.Writer(0, discovery.Endpoint{Topic: "rt/a", Reliable: reliable}), q.Writer(0, discovery.Endpoint{Topic: "rt/b"})
		a, b := q.Stream(flood, coretest.Base), q.Stream(modest, coretest.Base)
		for seq := int64(1); seq <= 30; seq++ {
			q.Backlog.Enqueue(now, a, coretest.Sample(flood, seq, 60_000), backlog.Ticket{})
			if q.Backlog.Enqueue(now, b, coretest.Sample(modest, seq, 1000), backlog.Ticket{}); !q.Store.Fits(0) {
				t.Fatalf("%d bytes are in use", q.Store.Used())
			}
		}
		if got := q.Drain(now, a); !slices.Contains(got, kept) || len(got) > 15 || len(q.Drain(now, b)) != 30 || q.Protocol.Skipped(a, 31-kept) {
			t.Errorf("reliable %t: the flood kept %v", reliable, got)
		}
	}
}
