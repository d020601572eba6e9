package egress

import (
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/coretest/parts"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

const now = coretest.Start

// A fixture is an egress whose port notes the kinds of submessage in each packet.
type fixture struct {
	*parts.Queues
	egress  *Egress
	full    bool
	packets [][]rtps.Kind
}

func (*fixture) Buffer() []byte { return make([]byte, 0, 65575) }
func (f *fixture) Flush() bool  { return !f.full }

func (f *fixture) Queue(ip []byte, _ packet.Hop) {
	var kinds []rtps.Kind
	m, _ := rtps.Parse(ip[28:])
	for sub, ok := m.Next(); ok; sub, ok = m.Next() {
		kinds = append(kinds, sub.Kind)
	}
	f.packets = append(f.packets, kinds)
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{Queues: parts.NewQueues(t, "10mbit", "")}
	f.egress = New(Parts{Port: f, Scheduler: f.Scheduler, Paths: f.Paths, Roster: f.Roster, Protocol: f.Protocol, Backlog: f.Backlog, Agenda: &f.Agenda, Meters: &f.Meters})
	f.Protocol.Connect(f.Backlog, f.egress)
	return f
}

func (f *fixture) write(size int) *roster.Stream {
	w := f.Writer(0, discovery.Endpoint{Topic: "rt/a", Reliable: true})
	s := f.Stream(w, coretest.Base)
	f.Backlog.Enqueue(now, s, coretest.Sample(w, 1, size), backlog.Ticket{})
	f.egress.Schedule(now, s)
	return s
}

func TestSmallSamplesShareAPacketWithTheirHeartbeat(t *testing.T) {
	f := newFixture(t)
	f.write(100)
	s := f.write(100)
	f.Protocol.Heartbeat(now, s, rtps.Prefix{}, &rtps.Heartbeat{First: 1, Last: 1, Count: 1})
	f.egress.Transmit(now)
	if want := []rtps.Kind{rtps.KindData, rtps.KindData, rtps.KindHeartbeat}; len(f.packets) != 1 || !slices.Equal(f.packets[0], want) {
		t.Errorf("packets of %v", f.packets)
	}
}

func TestALargeSampleLeavesAtTheRateAndNotIntoAFullKernel(t *testing.T) {
	f := newFixture(t)
	f.write(60_000)
	f.full = true
	if sent, until := f.egress.Transmit(now); sent || until != packet.Never {
		t.Fatalf("sent %t, held until %v", sent, until)
	}
	f.full = false
	at := now
	for ; !f.egress.Idle(); at = f.Scheduler.Wake(at) {
		if f.egress.Transmit(at); f.egress.Idle() {
			break
		}
	}
	// 44 packets of 1.2 ms each, of which the first two leave at once.
	if took := at - now; len(f.packets) != 44 || took < 49*time.Millisecond || took > 53*time.Millisecond {
		t.Errorf("%d packets in %v", len(f.packets), took)
	}
}
