package discovery

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/bpf"

	"github.com/shaperd/shaperd/rtps"
)

func fastDDS(id int, addr netip.Addr, role rtps.Role) *node {
	n := newNode(id, addr, 0, id)
	n.Vendor, n.Prefix[1], n.Role = rtps.VendorFastDDS, byte(rtps.VendorFastDDS&0xff), role
	return n
}

func TestOnlyServersThatThisHostShowsAreAsked(t *testing.T) {
	elsewhere, usual := netip.MustParseAddrPort("198.51.100.9:14520"), netip.AddrPortFrom(robotAddr, defaultServerPort)
	robot, base := fastDDS(1, robotAddr, rtps.RoleClient), fastDDS(2, baseAddr, rtps.RoleClient)
	writer, _ := robot.writer("rt/a")
	for name, c := range map[string]struct {
		show func(*simulation)
		want netip.AddrPort
	}{
		"a socket":         {func(s *simulation) { s.bound[usual] = true }, usual},
		"unshaped traffic": {func(s *simulation) { s.unshaped = []delivery{{elsewhere, robot.message(robot.spdp())}} }, elsewhere},
		"shaped traffic":   {func(s *simulation) { s.table.Observe(0, robot.source(), elsewhere, robot.message(robot.spdp()), false) }, elsewhere},
		"another host's traffic": {func(s *simulation) {
			s.bound[usual] = true
			s.table.Observe(0, base.source(), elsewhere, base.message(base.spdp()), true)
		}, usual},
	} {
		s := newSimulation(robot, base)
		c.show(s)
		s.run(20*time.Second, func() { s.table.Wanted(s.now, writer, robot.source(), base.Unicast[0], false) })
		if got := slices.Collect(maps.Keys(s.sent)); !slices.Equal(got, []netip.AddrPort{c.want}) {
			t.Errorf("%s: sent to %v, want only %v", name, got, c.want)
		}
	}
}

func TestFastDDSWithNoServerIsAskedDirectly(t *testing.T) {
	for multicast, limit := range map[bool]time.Duration{true: 200 * time.Millisecond, false: overhearFor + 500*time.Millisecond} {
		robot, base := fastDDS(1, robotAddr, rtps.RoleSimple), fastDDS(2, baseAddr, rtps.RoleSimple)
		writer, _ := robot.writer("rt/a")
		s := newSimulation(robot, base)
		if multicast {
			s.bound[spdpGroup] = true
		}
		if s.run(limit, func() { s.table.Wanted(s.now, writer, robot.source(), base.Unicast[0], false) }); !known(s.table, writer) {
			t.Errorf("multicast %v: not named after %v", multicast, limit)
		}
	}
}

func TestAServerOfOursPlacesItsClients(t *testing.T) {
	for _, ours := range []bool{true, false} {
		table, server := NewTable(), fastDDS(9, baseAddr, rtps.RoleServer)
		first, robot, laptop := fastDDS(1, robotAddr, rtps.RoleClient), fastDDS(2, robotAddr, rtps.RoleClient), fastDDS(3, baseAddr, rtps.RoleClient)
		laptop.Domain = 5
		if ours {
			table.Observe(0, first.source(), server.MetaUnicast[0], first.message(first.spdp()), false)
		}
		writer, w := robot.writer("rt/a")
		_, own := robot.reader("rt/a")
		reader, r := laptop.reader("rt/a")
		server.says(table, 0, server.spdp(), robot.spdp(), laptop.spdp(), w, own, r)
		table.Sending(0, robot.source(), laptop.Unicast[0])
		if got := table.Readers(writer); (len(table.Writers("rt/a")) == 1) != ours || ours && (len(got) != 1 || got[0].GUID != reader) {
			t.Errorf("ours %v: local writers %v, remote readers %v", ours, table.Writers("rt/a"), got)
		}
	}
}

func TestTheClientOfAnUnseenServerLivesWhileItIsWrittenTo(t *testing.T) {
	table, server, laptop := NewTable(), fastDDS(9, robotAddr, rtps.RoleServer), fastDDS(3, baseAddr, rtps.RoleClient)
	reader, r := laptop.reader("rt/a")
	table.answered(0, server.source(), server.message(server.spdp(), laptop.spdp(), r), true)
	now := time.Duration(0)
	for ; now < time.Hour; now += time.Second {
		table.Sending(now, server.source(), laptop.Unicast[0])
		table.Expire(now)
	}
	if !known(table, reader) {
		t.Error("it lapsed while it was written to")
	}
	if table.Expire(now + 2*laptop.Lease); known(table, reader) {
		t.Error("it never lapses")
	}
}

func TestSignedAnnouncementsAreRead(t *testing.T) {
	table, robot := NewTable(), newNode(1, robotAddr, 0, 0)
	writer, d := robot.writer("rt/a")
	d.Writer = 0xff0003c2
	if robot.says(table, 0, d); len(table.Writers("rt/a")) != 1 {
		t.Error("the writer is not named")
	}
	if robot.says(table, 0, rtps.Withdrawal(d.Writer, 2, writer)); !table.Gone(writer) {
		t.Error("the writer is not withdrawn")
	}
}

func TestTheTapTakesOnlySPDP(t *testing.T) {
	const direction = 3 // instructions that only the kernel can run
	vm, err := bpf.NewVM(spdpFilter()[direction:])
	if err != nil {
		t.Fatal(err)
	}
	n := newNode(1, robotAddr, 0, 0)
	_, sedp := n.writer("rt/a")
	spdp, header := n.spdp(), n.Append(nil)
	addressed := rtps.AppendInfoTime(rtps.AppendInfoDest(slices.Clone(header), n.Prefix), rtps.Time{Valid: true})
	v4, v6 := make([]byte, 24), make([]byte, ipv6Header)
	v4[0], v4[9], v4[16], v6[0], v6[6], v6[24] = 0x46, 17, 10, 0x60, 17, 0x20
	for want, ip := range map[string][]byte{"10.0.0.0:258": v4, "[2000::]:258": v6} {
		for payload, pass := range map[string]bool{
			string(n.message(spdp)): true, string(spdp.Append(addressed)): true,
			string(n.message(sedp)): false, string(n.heartbeats()): false, "RTPS": false, "RTPX" + string(n.message(spdp)[4:]): false,
		} {
			packet := slices.Concat(ip, []byte{0, 0, 1, 2, 0, 0, 0, 0}, []byte(payload))
			if kept, _ := vm.Run(packet); kept > 0 != pass {
				t.Errorf("%x: want pass %v", packet, pass)
			}
			if dst, got, _ := udpIn(packet); pass && (dst.String() != want || string(got) != payload) {
				t.Errorf("%x: to %v, with %x", packet, dst, got)
			}
		}
	}
}
