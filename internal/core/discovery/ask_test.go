package discovery

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// lateStart returns a simulation in which a writer that the table has never
// heard of sends to a reader, and the function that reports that traffic.
func lateStart() (s *simulation, robot, base *node, writer rtps.GUID, traffic func()) {
	robot, base = newNode(1, robotAddr, 2, 3), newNode(2, baseAddr, 2, 14)
	writer, _ = robot.writer("rt/a")
	base.reader("rt/a")
	s = newSimulation(robot, base)
	return s, robot, base, writer, func() {
		s.table.Alive(s.now, base.Prefix)
		s.table.Wanted(s.now, writer, robot.source(), base.Unicast[0], false)
	}
}

func TestAskLearnsBothEndsAndLeaves(t *testing.T) {
	for _, firewalled := range []bool{false, true} {
		s, _, _, writer, traffic := lateStart()
		s.firewalled = firewalled
		if s.run(200*time.Millisecond, traffic); len(s.table.Readers(writer)) != 1 || len(s.table.Writers("rt/a")) != 1 {
			t.Errorf("firewalled %v: writers %v, readers %v", firewalled, s.table.Writers(""), s.table.Readers(writer))
		}
		if s.run(5*time.Minute, traffic); s.rounds != 1 || len(s.guests) != 0 || s.asker.round != nil {
			t.Errorf("firewalled %v: %d rounds, and %d nodes still know us", firewalled, s.rounds, len(s.guests))
		}
	}
}

func TestAskFetchesLongHistoriesThroughLoss(t *testing.T) {
	s, robot, base, _, traffic := lateStart()
	for i := range 2000 {
		topic := fmt.Sprint("rt/", i)
		if i%50 == 0 {
			topic += strings.Repeat("x", 1000)
		}
		robot.writer(topic)
		base.reader(topic)
	}
	s.loss = 0.2
	s.run(5*time.Second, traffic)
	matched := 0
	for _, w := range s.table.Writers("") {
		matched += len(s.table.Readers(w.GUID))
	}
	if matched != 2001 {
		t.Errorf("%d matches after 5 s, want 2001", matched)
	}
}

func TestAskIsSilentWhileAllIsKnown(t *testing.T) {
	s := newSimulation()
	table, robot, base, writer, reader := matchedPair()
	s.table, s.asker.table = table, table
	// Nothing is exchanged with this one, whose multicast merely arrives.
	stranger := newNode(3, netip.MustParseAddr("192.0.2.3"), 0, 0)
	s.run(time.Minute, func() {
		stranger.says(table, s.now, stranger.spdp())
		table.Wanted(s.now, writer, robot.source(), base.Unicast[0], false)
		table.Wanted(s.now, reader, base.source(), robot.Unicast[0], true)
	})
	if s.rounds != 0 {
		t.Errorf("asked %v", s.sent)
	}
}

func TestAskGivesUpOnAWriterThatIsNeverNamed(t *testing.T) {
	s, robot, base, _, _ := lateStart()
	traffic := func() {
		s.table.Wanted(s.now, rtps.GUID{Prefix: robot.Prefix, Entity: 0x9903}, robot.source(), base.Unicast[0], false)
	}
	s.run(3*time.Minute, traffic)
	rounds := s.rounds
	if s.run(2*time.Hour, traffic); rounds != len(backoff)+1 || s.rounds != rounds {
		t.Errorf("%d rounds after three minutes and %d after two hours, want %d", rounds, s.rounds, len(backoff)+1)
	}
}

func TestAskKeepsToItsHostsAndPorts(t *testing.T) {
	s, robot, base, writer, traffic := lateStart()
	elsewhere, stated := netip.MustParseAddrPort("198.51.100.9:7911"), netip.MustParseAddrPort("192.0.2.77:7910")
	base.MetaUnicast = append([]netip.AddrPort{stated}, base.MetaUnicast...)
	// Pairs that fit the port mapping: far up in our domain, and low in an unused one.
	for _, port := range []uint16{8002, 8003, 14410, 14411, 7912} {
		s.bound[netip.AddrPortFrom(netip.IPv4Unspecified(), port)] = true
	}
	s.run(time.Minute, func() {
		traffic()
		s.table.Wanted(s.now, writer, robot.source(), elsewhere, false)
	})
	if len(s.table.Readers(writer)) != 1 {
		t.Error("the reader was not learnt")
	}
	for to := range s.sent {
		if domain, _, _ := splitPort(to.Port()); to != robot.MetaUnicast[0] && (to.Addr() != baseAddr || domain != 2) {
			t.Errorf("sent to %v", to)
		}
	}
}

func TestAskFindsTheReaderAtANewDestination(t *testing.T) {
	s, robot, _, writer, traffic := lateStart()
	s.run(2*time.Second, traffic)
	other := newNode(3, netip.MustParseAddr("192.0.2.3"), 2, 0)
	other.reader("rt/a")
	s.nodes = append(s.nodes, other)
	clear(s.sent)
	s.run(time.Second, func() { s.table.Wanted(s.now, writer, robot.source(), other.Unicast[0], false) })
	if got := len(s.table.Readers(writer)); got != 2 || s.sent[robot.MetaUnicast[0]] != 0 {
		t.Errorf("%d readers, want 2; %d packets to the node that was known", got, s.sent[robot.MetaUnicast[0]])
	}
}

func TestAskLearnsAParticipantAgainAfterALongOutage(t *testing.T) {
	s, robot, base, writer, traffic := lateStart()
	s.run(2*time.Second, traffic)
	if s.run(time.Hour, func() { s.table.Alive(s.now, robot.Prefix) }); len(s.table.Readers(writer)) != 0 {
		t.Fatal("the reader never expired")
	}
	s.run(3*time.Second, func() {
		base.says(s.table, s.now, base.spdp())
		s.table.Observe(s.now, robot.source(), base.MetaUnicast[0], robot.heartbeats(), false)
	})
	if len(s.table.Readers(writer)) != 1 {
		t.Error("the reader was not learnt again")
	}
}

func TestAFloodOfWantsStaysWithinTheBudget(t *testing.T) {
	s, _, _, writer, traffic := lateStart()
	next := 2
	const seconds = 5
	s.run(seconds*time.Second, func() {
		for range 1000 {
			next++
			n := newNode(next, netip.AddrFrom4([4]byte{192, 0, 2, byte(2 + next%250)}), next%5, 0)
			s.table.Wanted(s.now, rtps.GUID{Prefix: n.Prefix, Entity: 0x104}, n.source(), netip.AddrPortFrom(robotAddr, 7411), true)
			n.says(s.table, s.now, n.spdp())
		}
		if s.now >= 3*time.Second {
			traffic()
		}
	})
	if !known(s.table, writer) {
		t.Error("the flood kept a local writer from being named")
	}
	total := 0
	for _, count := range s.sent {
		total += count
	}
	if limit := 2 * (packetBurst + packetsInSecond*seconds); total == 0 || total > limit || len(s.table.wants) > maxWants {
		t.Errorf("%d packets, want at most %d; %d wants", total, limit, len(s.table.wants))
	}
}

func TestASecuredNodeThatIgnoresARoundIsLeftAlone(t *testing.T) {
	for _, answers := range []bool{false, true} {
		s, robot, base, writer, traffic := lateStart()
		if robot.Secured, base.Secured = true, true; !answers {
			s.nodes = nil
		}
		s.run(5*time.Minute, func() {
			traffic()
			robot.says(s.table, s.now, robot.spdp())
			s.table.Observe(s.now, robot.source(), base.MetaUnicast[0], robot.message(robot.spdp()), false)
			base.says(s.table, s.now, base.spdp())
		})
		if s.rounds != 1 || known(s.table, writer) != answers {
			t.Errorf("answers %v: %d rounds, named %v", answers, s.rounds, known(s.table, writer))
		}
	}
}
