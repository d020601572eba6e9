package discovery

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/shaperd/shaperd/rtps"
)

// matchedPair returns a table that knows a local writer and a remote reader of rt/a.
func matchedPair() (table *Table, robot, base *node, writer, reader rtps.GUID) {
	table, robot, base = NewTable(), newNode(1, robotAddr, 0, 0), newNode(2, baseAddr, 0, 0)
	writer, w := robot.writer("rt/a")
	reader, r := base.reader("rt/a")
	robot.says(table, 0, robot.spdp(), w)
	base.says(table, 0, r, base.spdp()) // either order will do
	robot.sends(table, 0, robot.heartbeats())
	base.sends(table, 0, base.heartbeats())
	return table, robot, base, writer, reader
}

func TestLookups(t *testing.T) {
	table, robot, base, writer, reader := matchedPair()
	_, own := robot.reader("rt/a")
	_, foreign := base.writer("rt/a")
	robot.says(table, 0, own)
	base.says(table, 0, foreign)
	byValue := cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{})
	want := []Endpoint{{GUID: reader, Topic: "rt/a", Type: "T", Unicast: base.Unicast, Addr: baseAddr}}
	if diff := cmp.Diff(want, table.Readers(writer), byValue); diff != "" {
		t.Errorf("Readers:\n%s", diff)
	}
	want = []Endpoint{{GUID: writer, Topic: "rt/a", Type: "T", Reliable: true, Local: true, Unicast: robot.Unicast, Addr: robotAddr}}
	for _, topic := range []string{"rt/a", ""} {
		if diff := cmp.Diff(want, table.Writers(topic), byValue); diff != "" {
			t.Errorf("Writers(%q):\n%s", topic, diff)
		}
	}
	if _, ok := table.Writer(reader); ok || len(table.Writers("rt/b")) > 0 {
		t.Error("found a writer that is none")
	}
	if !table.Subscribed("rt/a", baseAddr) || table.Subscribed("rt/a", robotAddr) || table.Subscribed("rt/b", baseAddr) {
		t.Error("Subscribed should hold for the base and rt/a alone")
	}
}

func TestMatching(t *testing.T) {
	type side = rtps.Endpoint
	for name, c := range map[string]struct {
		writer, reader side
		domain         int
		tag            string
		want           bool
	}{
		"plain":                {want: true},
		"other domain":         {domain: 1},
		"other domain tag":     {tag: "x"},
		"other type":           {reader: side{Type: "U"}},
		"reliable writer":      {writer: side{Reliable: true}, want: true},
		"reliable reader":      {reader: side{Reliable: true}},
		"durable writer":       {writer: side{Durability: 1}, want: true},
		"durable reader":       {reader: side{Durability: 1}},
		"one in a partition":   {writer: side{Partitions: []string{"a"}}},
		"the default by name":  {writer: side{Partitions: []string{"a", ""}}, want: true},
		"pattern with a slash": {writer: side{Partitions: []string{"a/b"}}, reader: side{Partitions: []string{"x", "a*"}}, want: true},
		"pattern that fails":   {writer: side{Partitions: []string{"[!a]?"}}, reader: side{Partitions: []string{"ab"}}},
	} {
		table, robot, base := NewTable(), newNode(1, robotAddr, 0, 0), newNode(2, baseAddr, c.domain, 0)
		c.writer.Topic, c.reader.Topic, base.DomainTag = "t", "t", c.tag
		writer, w := robot.create(rtps.PublicationsWriter, c.writer)
		_, r := base.create(rtps.SubscriptionsWriter, c.reader)
		robot.says(table, 0, robot.spdp(), w)
		base.says(table, 0, base.spdp(), r)
		if got := len(table.Readers(writer)) == 1; got != c.want {
			t.Errorf("%s: matched %v, want %v", name, got, c.want)
		}
	}
}

func TestDomainComesFromPortsWhereItIsNotStated(t *testing.T) {
	for dst, want := range map[string]int{"239.255.0.1:8650": 5, "192.0.2.1:8660": 6} {
		table, n := NewTable(), newNode(1, baseAddr, 6, 3)
		n.Domain = rtps.UnknownDomain
		guid, r := n.reader("t")
		table.Observe(0, n.source(), netip.MustParseAddrPort(dst), n.message(n.spdp(), r), true)
		if e, _ := table.Reader(guid); e.Domain != want {
			t.Errorf("sent to %s: domain %d, want %d", dst, e.Domain, want)
		}
	}
}

func TestVersionMovesOnlyOnChange(t *testing.T) {
	table, _, base, _, reader := matchedPair()
	version, second := table.Version(), netip.MustParseAddrPort("198.51.100.2:50000")
	for now := time.Duration(0); now < time.Minute; now += 8 * time.Second {
		table.Observe(now, second, spdpGroup, base.message(base.spdp()), true)
		base.says(table, now, base.spdp(), base.samples[rtps.SubscriptionsWriter][0])
	}
	if table.Version() != version {
		t.Error("repeated announcements moved the version")
	}
	base.Unicast = []netip.AddrPort{netip.AddrPortFrom(baseAddr, 9999)}
	base.says(table, time.Minute, base.spdp())
	if e, _ := table.Reader(reader); table.Version() == version || !slices.Equal(e.Unicast, base.Unicast) {
		t.Errorf("a new locator gave version %d and %v", table.Version(), e.Unicast)
	}
}

func TestDisposal(t *testing.T) {
	table, robot, base, writer, reader := matchedPair()
	base.says(table, 0, rtps.Withdrawal(rtps.PublicationsWriter, 9, writer), rtps.Withdrawal(rtps.ParticipantsWriter, 9, participantGUID(robot.Prefix)))
	if !known(table, writer) {
		t.Fatal("one participant disposed another's writer")
	}
	announcement := base.samples[rtps.SubscriptionsWriter][0]
	base.says(table, 0, base.record(rtps.Withdrawal(rtps.SubscriptionsWriter, 0, reader)), announcement)
	if known(table, reader) || !table.Gone(reader) || len(table.Readers(writer)) > 0 {
		t.Error("a disposed reader is still there after its delayed announcement")
	}
	_, reused := base.create(rtps.SubscriptionsWriter, rtps.Endpoint{GUID: reader, Topic: "rt/b"})
	base.says(table, 0, reused)
	if e, _ := table.Reader(reader); e.Topic != "rt/b" || table.Gone(reader) {
		t.Error("a GUID cannot be used again")
	}
	robot.says(table, time.Second, rtps.Withdrawal(rtps.ParticipantsWriter, 2, participantGUID(robot.Prefix)))
	robot.says(table, time.Second, robot.spdp(), robot.samples[rtps.PublicationsWriter][0])
	if known(table, writer) || !table.Gone(writer) {
		t.Error("a writer outlived its participant")
	}
	robot.says(table, 5*time.Second, robot.spdp(), robot.samples[rtps.PublicationsWriter][0])
	if !known(table, writer) || table.Gone(writer) {
		t.Error("a participant cannot restart with the same prefix")
	}
}

func TestLeases(t *testing.T) {
	table, robot, base, writer, reader := matchedPair()
	stale, announcement := base.reader("rt/stale")
	base.says(table, 0, announcement)
	table.Alive(9*time.Second, robot.Prefix)
	if table.Expire(10 * time.Second); !known(table, reader) {
		t.Fatal("expired within its lease")
	}
	version := table.Version()
	table.Expire(12 * time.Second)
	if known(table, reader) || !table.Gone(reader) || table.Subscribed("rt/a", baseAddr) || !known(table, writer) || table.Version() == version {
		t.Fatal("the silent participant alone should have expired")
	}
	if table.Expire(21 * time.Second); len(table.Writers("")) > 0 {
		t.Fatal("a local participant never expires")
	}

	base.says(table, 30*time.Second, base.spdp())
	if !known(table, reader) || table.Gone(reader) {
		t.Fatal("not restored on its return")
	}
	// Its history no longer holds the second reader.
	base.says(table, 30*time.Second, base.samples[rtps.SubscriptionsWriter][0])
	base.sends(table, 30*time.Second, (&rtps.Gap{Writer: rtps.SubscriptionsWriter, Start: 2, Also: rtps.Set{Base: 3}}).Append(base.heartbeats()))
	if !known(table, reader) || known(table, stale) {
		t.Error("the fresh history should keep one reader and end the other")
	}

	table.Expire(time.Hour)
	if len(table.participants)+len(table.topics)+len(table.hosts) > 0 || table.local.endpoints+table.other.nameBytes != 0 || !table.Gone(reader) {
		t.Errorf("left after an hour: %v %v %v", table.participants, table.topics, table.hosts)
	}
}

func TestAServerSpeaksForItsClients(t *testing.T) {
	table, _, server, writer, _ := matchedPair()
	client := newNode(3, netip.MustParseAddr("192.0.2.3"), 0, 0)
	reader, r := client.reader("rt/a")
	server.says(table, 0, client.spdp(), r)
	server.says(table, time.Minute, server.spdp())
	table.Alive(time.Minute, writer.Prefix)
	table.Expire(time.Minute)
	if e, _ := table.Reader(reader); e.Addr != client.source().Addr() || len(table.Readers(writer)) != 2 {
		t.Errorf("the client's reader is %+v", e)
	}
	if table.Expire(2 * time.Minute); known(table, reader) {
		t.Error("the client outlived its server")
	}
}

func TestFragmentedAnnouncement(t *testing.T) {
	table, n := NewTable(), newNode(1, baseAddr, 0, 0)
	guid, whole := n.reader(strings.Repeat("x", 200))
	pieces := fragments(whole, 64)
	slices.Reverse(pieces)
	n.says(table, 0, slices.Concat(pieces[1:], pieces[1:])...)
	if known(table, guid) {
		t.Fatal("known before its last fragment")
	}
	if n.says(table, 0, pieces[0]); !known(table, guid) || table.partials.pool.Used() != 0 {
		t.Errorf("known %v, with %d bytes still held", known(table, guid), table.partials.pool.Used())
	}
}

func TestAFloodIsRefusedAndSparesLocalWriters(t *testing.T) {
	table, flood := NewTable(), newNode(1, baseAddr, 0, 0)
	expect := func(what string, refused uint64) {
		t.Helper()
		if got := table.refused.Swap(0); got != refused {
			t.Errorf("%s: %d refused, want %d", what, got, refused)
		}
	}
	for range MaxEndpoints + 3 {
		_, r := flood.reader("t")
		flood.says(table, 0, r)
	}
	expect("endpoints", 3)
	for id := range MaxParticipants + 1 {
		n := newNode(2+id, baseAddr, 0, 0)
		n.says(table, 0, n.spdp())
	}
	expect("participants", 2)
	piece := rtps.Data{Writer: rtps.PublicationsWriter, Seq: 1, FragmentSize: 8, FirstFragment: 1, Fragments: 1, SampleSize: 1 << 31, Payload: make([]byte, 8)}
	flood.says(table, 0, piece)
	expect("a huge sample", 1)
	for piece.SampleSize = MaxSampleBytes; piece.Seq <= maxPartials+4; piece.Seq++ {
		flood.says(table, 0, piece)
	}
	expect("partial samples", 4)

	robot := newNode(9000, robotAddr, 0, 0)
	for i := range 2000 {
		_, w := robot.writer(fmt.Sprint("rt/", i))
		robot.says(table, 0, w)
	}
	if expect("local writers", 0); len(table.Writers("")) != 2000 {
		t.Errorf("%d local writers, want 2000", len(table.Writers("")))
	}

	table.Expire(2 * time.Minute)
	late := newNode(9001, baseAddr, 0, 0)
	for range MaxNameBytes/60000 + 1 {
		_, r := late.reader(strings.Repeat("x", 60000))
		late.says(table, 2*time.Minute, r)
	}
	expect("names, once the flood has lapsed", 1)
}

func TestAskersAreIgnored(t *testing.T) {
	table := NewTable()
	table.Observe(0, netip.AddrPortFrom(robotAddr, firstAskPort), spdpGroup, newSelf().hello(netip.AddrPortFrom(robotAddr, firstAskPort), ""), false)
	if len(table.participants)+len(table.hosts) > 0 {
		t.Error("our own participant was taken for a node")
	}
}

func FuzzObserve(f *testing.F) {
	_, robot, base, writer, reader := matchedPair()
	_, d := base.reader("rt/a")
	f.Add(base.message(fragments(d, 32)...), base.heartbeats(), true)
	f.Add(robot.message(robot.spdp(), rtps.Withdrawal(rtps.PublicationsWriter, 2, writer)), base.message(rtps.Withdrawal(rtps.ParticipantsWriter, 2, reader)), false)
	f.Fuzz(func(t *testing.T, first, second []byte, inbound bool) {
		table, _, _, _, _ := matchedPair()
		table.Observe(time.Second, base.source(), spdpGroup, first, inbound)
		table.Expire(20 * time.Second)
		table.Observe(20*time.Second, base.source(), spdpGroup, second, inbound)
		for _, w := range table.Writers("") {
			table.Readers(w.GUID)
		}
		table.Expire(time.Hour)
		table.local.lapsed, table.other.lapsed = false, false
		if table.local != (quota{}) || table.other != (quota{}) || len(table.topics) > 0 || table.partials.pool.Used() != 0 {
			t.Fatalf("left after an hour: %+v %+v %v", table.local, table.other, table.topics)
		}
	})
}

func BenchmarkWriterLookup(b *testing.B) {
	for _, writers := range []int{200, 2000} {
		b.Run(fmt.Sprint(writers), func(b *testing.B) {
			table, robot, guids := NewTable(), newNode(1, robotAddr, 0, 0), make([]rtps.GUID, writers)
			for i := range guids {
				var d rtps.Data
				guids[i], d = robot.writer(fmt.Sprint("rt/", i))
				robot.says(table, 0, d)
			}
			for i := 0; b.Loop(); i++ {
				table.Writer(guids[i%writers])
			}
		})
	}
}
