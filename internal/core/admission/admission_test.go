package admission

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/coretest/parts"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

const now = coretest.Start

// A fixture is a filter whose gate is one entry, and which has no bypass.
type fixture struct {
	*parts.Queues
	*Admission
	polls    *poll.Table
	shutFrom int64
}

func (*fixture) Bypass(time.Duration, *roster.Stream, *intake.Event) bool { return false }
func (f *fixture) Open(rtps.GUID, netip.Addr)                             { f.shutFrom = 0 }

func (f *fixture) Shut(_ rtps.GUID, _ netip.Addr, from int64, _ time.Duration) error {
	f.shutFrom = from
	return nil
}

func newFixture(t *testing.T, rule string) *fixture {
	f := &fixture{Queues: parts.NewQueues(t, "1gbit", "topics: [{match: /a, "+rule+"}]"), polls: poll.NewTable(nil)}
	f.Admission = New(Parts{Roster: f.Roster, Protocol: f.Protocol, Backlog: f.Backlog, Agenda: &f.Agenda, Bypass: f, Polls: f.polls, Gate: f})
	return f
}

func TestAVerdictHoldsForEveryPortOfAHost(t *testing.T) {
	f := newFixture(t, "every_nth: 2")
	w := f.Writer(0, discovery.Endpoint{Topic: "rt/a"})
	streams := []*roster.Stream{f.Stream(w, coretest.Base), f.Stream(w, netip.AddrPortFrom(coretest.Base.Addr(), 7413))}
	f.Refilter(now, w)
	for seq := int64(1); seq <= 5; seq++ {
		for _, s := range streams {
			f.Data(now, s, coretest.Sample(w, seq, 100))
		}
	}
	for _, s := range streams {
		if got := f.Drain(now, s); !slices.Equal(got, []int64{1, 3, 5}) || !f.Protocol.Skipped(s, 4) {
			t.Errorf("%v passed", got)
		}
	}
}

func TestOnlyADurableTopicKeepsAnUnpolledSampleAndTheGateOpen(t *testing.T) {
	for durable, want := range map[bool][]int64{true: {2}, false: nil} {
		f := newFixture(t, "polled: true")
		w := f.Writer(0, discovery.Endpoint{Topic: "rt/a", Durable: durable})
		s := f.Stream(w, coretest.Base)
		f.Refilter(now, w)
		f.Data(now, s, coretest.Sample(w, 1, 100))
		if f.Data(now, s, coretest.Sample(w, 2, 100)); len(f.Drain(now, s)) > 0 || (f.shutFrom == 0) != durable {
			t.Fatalf("durable %t: the gate is shut from %d, or a sample passed", durable, f.shutFrom)
		}
		if err := f.polls.Apply(now, poll.Request{Op: poll.Add, Topic: "rt/a", Count: 1}); err != nil {
			t.Fatal(err)
		}
		if f.FollowPolls(now); !slices.Equal(f.Drain(now, s), want) || f.shutFrom != 0 {
			t.Errorf("durable %t: the poll did not fetch %v, or left the gate shut", durable, want)
		}
	}
}
