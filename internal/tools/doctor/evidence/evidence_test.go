package evidence

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/support/nstest"
	"github.com/shaperd/shaperd/rtps"
)

const (
	ms                     = time.Millisecond
	writerID rtps.EntityID = 0x103
)

var (
	start         = time.Unix(1e9, 0)
	robot, laptop = netip.MustParseAddrPort("192.0.2.1:5000"), netip.MustParseAddrPort("192.0.2.2:7411")
	fromRobot     = rtps.Header{Version: 0x0203, Prefix: rtps.Prefix{1}}
)

func packet(src, dst netip.AddrPort, payload []byte) []byte {
	route := fragment.Route{Src: src, Dst: dst, TTL: 64}
	ip := append(make([]byte, route.Overhead()), payload...)
	route.Seal(ip, 1, true)
	return ip
}

func sample(seq int64, written time.Time) []byte {
	stamp := rtps.Time{Seconds: uint32(written.Unix()), Fraction: uint32(int64(written.Nanosecond()) << 32 / 1e9), Valid: true}
	d := rtps.Data{Writer: writerID, Seq: seq, Payload: make([]byte, 100)}
	return d.Append(rtps.AppendInfoTime(fromRobot.Append(nil), stamp))
}

func TestWhatPingsShow(t *testing.T) {
	var pings []ping
	for i := range 100 {
		left := start.Add(time.Duration(i) * 100 * ms)
		q := ping{kind: small, left: left, returned: left.Add(300*ms + time.Duration(i%5)*10*ms)}
		if i%10 == 9 || i > 96 { // lost, or still under way
			q.returned = time.Time{}
		}
		pings = append(pings, q)
		for place := range time.Duration(trainLength) {
			// Every third train is bunched up by a busy host.
			spacing := map[bool]time.Duration{true: 0, false: 2 * ms}[i%3 == 0]
			pings = append(pings, ping{kind: large, size: 1250, train: i, left: left, returned: left.Add(300*ms + place*spacing)})
		}
	}
	var p Peer
	p.measure(pings, start.Add(10*time.Second))
	if p.Small != (Count{95, 9}) || p.Large != (Count{380, 0}) || p.LeastTrip != 300*ms || p.UsualTrip != 320*ms || p.Capacity != 5e6 {
		t.Errorf("%+v", p)
	}
}

func TestWhatReadersShow(t *testing.T) {
	seen := newTraffic(link{}, discovery.NewTable(), start)
	feed := func(at time.Time, outgoing bool, ip []byte) {
		seen.frame(&frame{at: at, outgoing: outgoing, ip: ip, length: len(ip)})
	}
	for seq := int64(1); seq <= 20; seq++ {
		at := start.Add(time.Duration(seq) * time.Second)
		beat := rtps.Heartbeat{Writer: writerID, First: 1, Last: seq, Count: int32(seq)}
		feed(at, true, packet(robot, laptop, beat.Append(sample(seq, at.Add(-125*ms)))))
		answer := func(after time.Duration, missing rtps.Set) {
			ack, h := rtps.AckNack{Writer: writerID, Reader: 0x104, Missing: missing}, rtps.Header{Version: 0x0203, Prefix: rtps.Prefix{2}}
			feed(at.Add(after), false, packet(laptop, robot, ack.Append(rtps.AppendInfoDest(h.Append(nil), fromRobot.Prefix))))
		}
		if missing := (rtps.Set{Base: seq}); seq%2 == 0 && missing.Add(seq) {
			answer(40*ms, missing)
			answer(80*ms, missing)
		} else {
			answer(40*ms, rtps.Set{Base: seq + 1})
		}
		answer(500*ms, rtps.Set{Base: seq + 1})
	}
	got := seen.summarize(20, &host{queues: &queues{}})
	if p := got.Peers[0]; len(got.Peers) != 1 || !p.Heard || p.Samples != (Count{20, 10}) || p.AckDelay != 40*ms || got.Late[""] != 125*ms {
		t.Errorf("%+v", got)
	}
	if len(got.Sent) != 1 || got.Sent[0].Samples != 20 || len(got.Received) > 0 || len(got.Flows) > 0 {
		t.Errorf("%+v", got)
	}
}

func TestPacketsCutShort(t *testing.T) {
	seen := newTraffic(link{}, discovery.NewTable(), start)
	six := netip.MustParseAddrPort("[2001:db8::1]:1")
	for _, ip := range [][]byte{packet(robot, laptop, sample(1, start)), packet(six, six, sample(1, start))} {
		for n := range len(ip) {
			seen.frame(&frame{at: start, outgoing: true, ip: ip[:n:n], length: len(ip)})
		}
	}
	if got := seen.summarize(1, &host{queues: &queues{}}); got.BitRate == 0 || len(got.Sent) > 1 {
		t.Errorf("%+v", got)
	}
}

func TestKindsOfInterface(t *testing.T) {
	var all []netlink.Link
	add := func(name, kind string, parent, master int) int {
		all = append(all, &netlink.GenericLink{LinkType: kind, LinkAttrs: netlink.LinkAttrs{
			Name: name, Index: len(all) + 2, ParentIndex: parent, MasterIndex: master, NetNsID: -1,
		}})
		return len(all) + 1
	}
	add("vlan5", "vlan", add("eth0", "device", 0, 0), 0)
	add("shp-eth0", "tuntap", 0, 0)
	add("wg0", "wireguard", 0, 0)
	add("veth1", "veth", 0, add("docker0", "bridge", 0, 0))
	add("eth1", "device", 0, add("br0", "bridge", 0, 0))
	add("eth2", "device", 0, add("bond0", "bond", 0, 0))
	routed := add("br1", "bridge", 0, 0)
	add("veth2", "veth", 0, routed)

	links := describeLinks(all, []netlink.Route{{LinkIndex: routed, Gw: net.IPv4(192, 0, 2, 9)}})
	var waysOut []string
	for _, l := range links {
		if !l.Inner {
			waysOut = append(waysOut, l.Name)
		}
	}
	if !slices.Equal(waysOut, []string{"eth0", "vlan5", "wg0", "eth1", "bond0", "br1"}) ||
		!links[0].Attached || links[1].Kind != VLAN || links[1].Parent != "eth0" || links[2].Kind != Tunnel {
		t.Errorf("%q of %+v", waysOut, links)
	}
}

func TestTheCaptureTellsFramesApart(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	nstest.Command(t, "ip link add up0 type veth peer name up1", "ip link set up0 up", "ip link set up1 up", "ip link set lo up")
	c, err := openCapture()
	must(err)
	defer c.conn.Close()
	out, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
	must(err)
	defer unix.Close(out)
	uplink, err := net.InterfaceByName("up0")
	must(err)

	ip := packet(robot, laptop, sample(1, start))
	tcp := packet(robot, netip.AddrPortFrom(laptop.Addr(), zenohPort), make([]byte, 1000))
	tcp[9], tcp[20+12] = unix.IPPROTO_TCP, 5<<4
	for _, f := range []struct {
		index int
		bytes []byte
	}{
		{loopbackIndex, slices.Concat([]byte{8, 0}, ip)}, {uplink.Index, slices.Concat([]byte{8, 0}, ip)},
		{uplink.Index, slices.Concat([]byte{0x81, 0, 0, 5, 8, 0}, ip)}, {uplink.Index, slices.Concat([]byte{8, 0}, tcp)},
	} {
		to := &unix.SockaddrLinklayer{Ifindex: f.index, Protocol: binary.NativeEndian.Uint16(f.bytes)}
		must(unix.Sendto(out, append(make([]byte, 12), f.bytes...), 0, to))
	}
	seen := newTraffic(link{}, discovery.NewTable(), time.Now())
	must(c.read(time.Now().Add(time.Second), func(f *frame) {
		if f.index == loopbackIndex || len(f.ip) > len(ip)+vlanTag {
			t.Errorf("the filter passed %+v", f)
		} else if f.index == uplink.Index {
			seen.frame(f)
		}
	}))
	got := seen.summarize(8, &host{queues: &queues{}})
	if len(got.Sent) != 1 || got.Sent[0].Datagrams != 1 || got.Tagged < float64(len(ip)) ||
		len(got.Flows) != 1 || got.Flows[0].Protocol != Zenoh || got.Flows[0].BitRate != float64(14+len(tcp)) {
		t.Errorf("%+v", got)
	}
}
