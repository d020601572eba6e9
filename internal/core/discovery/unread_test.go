package discovery

import (
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

var dataGroup = netip.MustParseAddrPort("239.255.0.1:7401")

// An unreadScene is a robot whose writer nobody reads, and a base whose readers are all known.
type unreadScene struct {
	*Table
	robot, base *node
	writer      rtps.GUID
}

const settledAt = 2 * patientWait

func newUnreadScene() unreadScene {
	s := unreadScene{Table: NewTable(), robot: newNode(1, robotAddr, 0, 0), base: newNode(2, baseAddr, 0, 0)}
	s.Listen(0)
	var written rtps.Data
	s.writer, written = s.robot.writer("rt/a")
	_, own := s.robot.reader("rt/a")
	_, other := s.base.reader("rt/b")
	s.robot.says(s.Table, settledAt, s.robot.spdp(), written, own)
	s.join(s.base, other)
	return s
}

// join shows the table all of a remote participant.
func (s unreadScene) join(n *node, samples ...rtps.Data) {
	n.says(s.Table, settledAt, append(samples, n.spdp())...)
	n.sends(s.Table, settledAt, n.heartbeats())
}

func TestWhatMakesAWriterPossiblyRead(t *testing.T) {
	newcomer := func(adjust func(*node)) func(unreadScene) {
		return func(s unreadScene) {
			n := newNode(3, baseAddr, 0, 1)
			adjust(n)
			s.join(n)
		}
	}
	for name, event := range map[string]func(unreadScene){
		"a reader": func(s unreadScene) { _, d := s.base.reader("rt/a"); s.base.says(s.Table, settledAt, d) },
		"a reader of another type": func(s unreadScene) {
			_, d := s.base.create(rtps.SubscriptionsWriter, rtps.Endpoint{Topic: "rt/a", Type: "Base"})
			s.base.says(s.Table, settledAt, d)
		},
		"a heartbeat for a lost announcement": func(s unreadScene) { s.base.reader("rt/a"); s.join(s.base) },
		"the announcement after a lost one": func(s unreadScene) {
			s.base.reader("rt/a")
			_, d := s.base.reader("rt/c")
			s.base.says(s.Table, settledAt, d)
		},
		"half an announcement": func(s unreadScene) {
			_, d := s.base.reader("rt/a")
			s.base.says(s.Table, settledAt, fragments(d, 16)[0])
		},
		"an announcement that does not parse": func(s unreadScene) {
			s.join(s.base, s.base.record(rtps.Data{Writer: rtps.SubscriptionsWriter, Payload: []byte{0, 3, 0, 0}}))
		},
		"a reader that does not fit": func(s unreadScene) {
			s.other.endpoints = MaxEndpoints
			_, d := s.base.reader("rt/a")
			s.join(s.base, d)
		},
		"a participant that does not fit": func(s unreadScene) { s.other.participants = MaxParticipants; s.join(newNode(3, baseAddr, 0, 1)) },
		"a newcomer":                      func(s unreadScene) { n := newNode(3, baseAddr, 0, 1); n.says(s.Table, settledAt, n.spdp()) },
		"one that has not introduced itself": func(s unreadScene) {
			n := newNode(3, baseAddr, 0, 1)
			n.sends(s.Table, settledAt, n.heartbeats())
		},
		"a secured one":             newcomer(func(n *node) { n.Secured = true }),
		"one with static discovery": newcomer(func(n *node) { n.Builtin = rtps.HasParticipantsWriter }),
		"a server's client":         newcomer(func(n *node) { n.Role = rtps.RoleClient }),
		"a secured writer":          func(s unreadScene) { s.robot.Secured = true; s.robot.says(s.Table, settledAt, s.robot.spdp()) },
		"lost frames":               func(s unreadScene) { s.Listen(settledAt) },
	} {
		s := newUnreadScene()
		if !s.Unread(settledAt, s.writer) {
			t.Fatal("not sure to begin with")
		}
		if event(s); s.Unread(settledAt, s.writer) {
			t.Errorf("still sure after %s", name)
		}
	}
}

func TestReadersOfAnotherDomainOrLongGoneDoNotCount(t *testing.T) {
	s, far := newUnreadScene(), newNode(3, baseAddr, 5, 0)
	_, d := far.reader("rt/a")
	if s.join(far, d); !s.Unread(settledAt, s.writer) {
		t.Error("a reader in another domain counts")
	}
	_, d = s.base.reader("rt/a")
	s.join(s.base, d)
	for _, silence := range []time.Duration{2 * s.base.Lease, 4 * s.base.Lease} {
		want := silence > lapsedLeases*s.base.Lease
		s.Alive(settledAt+silence, s.robot.Prefix)
		if s.Expire(settledAt + silence); s.Unread(settledAt+silence, s.writer) != want {
			t.Errorf("after %v of silence, want unread %v", silence, want)
		}
	}
}

func TestOnlyAFreshStampIsABirth(t *testing.T) {
	const listened, wall = 5 * time.Second, 1_000_000
	for _, c := range []struct {
		vendor    rtps.Vendor
		stamp     rtps.Time
		listening time.Duration
		want      bool
	}{
		{rtps.VendorCyclone, rtps.Time{Seconds: wall, Valid: true}, listened, true},
		{rtps.VendorCyclone, rtps.Time{Seconds: wall - 1, Fraction: 1 << 31, Valid: true}, time.Millisecond, false},
		{rtps.VendorCyclone, rtps.Time{Seconds: wall - 3, Valid: true}, listened, false},
		{rtps.VendorCyclone, rtps.Time{Seconds: wall + 3, Valid: true}, listened, false},
		{rtps.VendorCyclone, rtps.Time{}, listened, false},
		{rtps.VendorConnext, rtps.Time{Seconds: wall, Valid: true}, listened, false},
	} {
		table, robot := NewTable(), newNode(1, robotAddr, 0, 0)
		table.wallClock, robot.Vendor = func() time.Time { return time.Unix(wall, 0) }, c.vendor
		table.Listen(listened - c.listening)
		writer, announced := robot.writer("rt/a")
		spdp := robot.spdp()
		robot.sends(table, listened, announced.Append(spdp.Append(rtps.AppendInfoTime(robot.Append(nil), c.stamp))))
		if table.Unread(listened, writer) || table.Unread(listened+discoveryGrace, writer) != c.want {
			t.Errorf("%+v: got the opposite", c)
		}
	}
}

func TestALateStartCallsTheRollAndWaitsALease(t *testing.T) {
	for _, read := range []bool{false, true} {
		robot, base := newNode(1, robotAddr, 0, 0), newNode(2, baseAddr, 0, 0)
		base.MetaMulticast = []netip.AddrPort{spdpGroup}
		writer, _ := robot.writer("rt/a")
		if read {
			base.reader("rt/a")
		}
		s := newSimulation(robot, base)
		traffic := func() {
			s.table.Alive(s.now, base.Prefix)
			s.table.Wanted(s.now, writer, robot.source(), dataGroup, false)
		}
		// The start falls in an outage, and later some frames are lost.
		for range 2 {
			s.table.Listen(s.now)
			s.loss = 1
			s.run(robot.Lease*8/10, traffic)
			if s.loss = 0; s.table.Unread(s.now, writer) {
				t.Errorf("read %v: sure within the lease", read)
			}
			if s.run(robot.Lease/2, traffic); s.table.Unread(s.now, writer) == read {
				t.Errorf("read %v: at %v, unread is that too", read, s.now)
			}
			s.run(2*time.Minute, traffic)
		}
	}
}
