package uplink

import (
	"bytes"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
	"github.com/shaperd/shaperd/rtps"
)

// bothWays checks each kind of packet, on a link whose MTU is 1500.
func (r *rig) bothWays(want packet.Hop) {
	r.must(r.port.Ledger().Record(packet.Cut{Writer: writer, Seq: 5, Size: 1000, WriterSize: 4000}))
	for _, family := range [][2]netip.Addr{{robot4, base4}, {robot6, base6}} {
		robot, base := family[0], family[1]
		for size, packets := range map[int]int{100: 1, 1400: 1, 13000: 9 + base.BitLen()/128} {
			for _, f := range r.roundTrip(base, data(writer.Entity, 1, size), packets) {
				if f.Hop != want || f.Inbound {
					r.Errorf("outbound frame has %+v, inbound %t", f.Hop, f.Inbound)
				}
			}
		}
		for _, foreign := range [][]byte{pattern(3), pattern(9000)} {
			r.send(r.robot, base, foreign)
			r.expect(r.base, foreign)
		}

		for _, user := range [][]byte{data(writer.Entity, 1, 100), data(writer.Entity, 1, 5000)} {
			r.send(r.base, robot, user)
			r.expect(r.robot, user)
		}
		r.frames(0)
		discovery := data(rtps.PublicationsWriter, 1, 3200)
		r.send(r.base, robot, discovery)
		r.expect(r.robot, discovery)
		r.send(r.base, robot, nackFrag(5, 10))
		r.expect(r.robot, nackFrag(5, 3))
		frames := r.frames(4)
		for _, f := range frames {
			if f.Hop != want || !f.Inbound {
				r.Errorf("inbound frame has %+v, inbound %t", f.Hop, f.Inbound)
			}
		}
		if !bytes.HasSuffix(frames[3].IP, nackFrag(5, 10)) {
			r.Errorf("the copy of a NACK_FRAG is not the original: %x", frames[3].IP)
		}
	}
	if s := r.port.Stats(); s != (packet.Stats{}) {
		r.Errorf("stats: %+v", s)
	}
}

func TestEthernet(t *testing.T) {
	onEachHook(t, func(r *rig) {
		if l := r.open().Link(); !l.Up || l.MTU != 1500 || l.Overhead != 14 || l.Hook != r.opts.Hook {
			r.Errorf("link: %+v", l)
		}
		r.bothWays(packet.Hop{Peer: baseMAC, Local: robotMAC})
	})
}

func TestNoLinkHeader(t *testing.T) {
	onEachHook(t, func(r *rig) {
		r.connectByTUN()
		if l := r.open().Link(); !l.Up || l.Overhead != 0 {
			r.Errorf("link: %+v", l)
		}
		r.bothWays(packet.Hop{})
	})
}

// inRig is for what does not depend on the hook.
func inRig(t *testing.T, body func(*rig)) {
	t.Parallel()
	if nstest.Enter(t) {
		body(newRig(t, hookAuto))
	}
}

func TestLargestFrames(t *testing.T) {
	onEachKind(t, func(r *rig) {
		r.run("ip link set up0 mtu 65535")
		r.peer.Command("ip link set up0 mtu 65535")
		r.open()
		r.setOption(r.robot, unix.SOL_SOCKET, unix.SO_MARK, 9)
		for _, base := range []netip.Addr{base4, base6} {
			for _, size := range []int{8900, 16000, 65440} {
				if hop := r.roundTrip(base, data(writer.Entity, 1, size), 1)[0].Hop; hop.Peer != baseMAC || r.seesMarks() && hop.Mark != 9 {
					r.Errorf("%d bytes: %+v", size, hop)
				}
			}
		}
	})
}

func TestSenderUsesGSO(t *testing.T) {
	onEachKind(t, func(r *rig) {
		r.run("ethtool -K up0 tx on")
		r.open()
		message := data(writer.Entity, 1, 1200)
		r.setOption(r.robot, unix.IPPROTO_UDP, unix.UDP_SEGMENT, len(message))
		for _, base := range []netip.Addr{base4, base6} {
			r.send(r.robot, base, bytes.Repeat(message, 50))
			r.forward(r.frames(50))
			for range 50 {
				r.expect(r.base, message)
			}
		}
	})
}

func TestMarkAndPrioritySurvive(t *testing.T) {
	inRig(t, func(r *rig) {
		r.open()
		// An htb class counts by priority, and the second hook by mark.
		r.run("tc qdisc add dev up0 root handle 1: htb", "tc class add dev up0 parent 1: classid 1:7 htb rate 1gbit quantum 1500")
		var frames []packet.Frame
		for _, hop := range []packet.Hop{{Mark: 0xdeadbeef, Priority: 0x10007}, {}, {Mark: 1, Priority: 0x10007}} {
			r.setOption(r.robot, unix.SOL_SOCKET, unix.SO_MARK, int(hop.Mark))
			r.setOption(r.robot, unix.SOL_SOCKET, unix.SO_PRIORITY, int(hop.Priority))
			r.send(r.robot, base4, data(writer.Entity, 1, 100))
			f := r.frames(1)[0]
			if f.Hop.Mark != hop.Mark || f.Hop.Priority != hop.Priority {
				r.Errorf("got %+v, want %+v", f.Hop, hop)
			}
			frames = append(frames, f)
		}
		r.forward(frames)
		if out := r.run("tc -s class show dev up0"); !strings.Contains(out, " 2 pkt") {
			r.Errorf("two packets should have had the class's priority:\n%s", out)
		}

		// A second port, behind the first, shows what that one sent.
		r.run("ip link add br0 type bridge", "ip link set up0 master br0", "ip link set br0 up")
		r.opts.Interface = "br0"
		lower := r.port
		r.open()
		r.eventually("the bridge", func() bool { return r.port.Link().Up })
		r.forward(frames)
		r.port = lower
		for i, f := range r.frames(3) {
			if f.Hop != frames[i].Hop {
				r.Errorf("sent with %+v, want %+v", f.Hop, frames[i].Hop)
			}
		}
	})
}

func TestForwardedAndMasqueraded(t *testing.T) {
	onEachKind(t, func(r *rig) {
		container := nstest.NewPeer(r)
		r.run("ip link add docker0 type veth peer name eth0 netns "+container.Path(),
			"ip addr add 198.51.100.1/24 dev docker0", "ip link set docker0 up", "sysctl -w net.ipv4.ip_forward=1",
			"nft add table ip nat", "nft add chain ip nat out { type nat hook postrouting priority 100 ; }",
			"nft add rule ip nat out oifname up0 masquerade")
		container.Command("ip addr add 198.51.100.2/24 dev eth0", "ip link set eth0 up", "ip route add default via 198.51.100.1")
		container.Do(func() { r.robot = r.listen() })
		r.open()

		for size, packets := range map[int]int{100: 1, 4000: 3} {
			if ip := r.roundTrip(base4, data(writer.Entity, 1, size), packets)[0].IP; !bytes.Equal(ip[12:16], robot4.AsSlice()) {
				r.Errorf("source is %v", net.IP(ip[12:16]))
			}
		}
		r.must(r.port.Ledger().Record(packet.Cut{Writer: writer, Seq: 5, Size: 1000}))
		r.send(r.base, robot4, nackFrag(5, 10))
		r.expect(r.robot, nackFrag(5, 1))
	})
}

func TestMulticastStillLoopsBack(t *testing.T) {
	onEachKind(t, func(r *rig) {
		group := netip.MustParseAddr("239.255.0.1")
		join := func(c *net.UDPConn) {
			nstest.Command(r, "ip route add 239.0.0.0/8 dev up0")
			r.must(ipv4.NewPacketConn(c).JoinGroup(nil, &net.UDPAddr{IP: group.AsSlice()}))
		}
		join(r.robot)
		r.peer.Do(func() { join(r.base) })
		r.open()
		message := data(rtps.ParticipantsWriter, 1, 200)
		if f := r.roundTrip(group, message, 1)[0]; f.Inbound || f.Hop.Peer != [6]byte{1, 0, 0x5e, 0x7f, 0, 1} {
			r.Errorf("frame has %+v, inbound %t", f.Hop, f.Inbound)
		}
		r.expect(r.robot, message)
		r.expect(r.robot, nil)
	})
}

func TestHostSendsNothingThroughTheDevice(t *testing.T) {
	inRig(t, func(r *rig) {
		r.open()
		r.run("ip addr add 203.0.113.1/24 dev shp-up0", "ip addr add 2001:db8:1::1/64 dev shp-up0 nodad")
		for _, to := range []string{"203.0.113.2", "2001:db8:1::2"} {
			_, _ = r.robot.WriteToUDPAddrPort(data(writer.Entity, 1, 100), netip.AddrPortFrom(netip.MustParseAddr(to), port))
		}
		time.Sleep(moment)
		if frame := r.bpf().next(); frame != nil {
			r.Errorf("read %x", frame)
		}
	})
}

func TestObserve(t *testing.T) {
	onEachHook(t, func(r *rig) {
		before := r.host()
		r.opts.Observe = true
		if p := r.open(); p.Ledger() != nil || p.Gate() != nil {
			r.Error("an observer has a ledger or a gate")
		}
		message := data(writer.Entity, 1, 4000)
		r.send(r.robot, base4, message)
		r.expect(r.base, message)
		r.forward(r.frames(3))
		r.expect(r.base, nil)
		r.must(r.port.Close(true))
		r.expectHost(before)
	})
}

func TestGateAndOverflowAreCountedApart(t *testing.T) {
	inRig(t, func(r *rig) {
		p := r.open()
		r.must(p.Gate().Shut(writer, base4, 2, packet.Never))
		r.send(r.robot, base4, data(writer.Entity, 2, 13000))
		if f, _ := p.Read(); len(f.IP) == 0 || len(f.IP) > 100 {
			r.Errorf("the gate let %d bytes by", len(f.IP))
		}
		r.drain()
		if s := p.Stats(); s.GatePackets < 7 || s.GateBytes < 11000 || s.ReadDrops != 0 {
			r.Errorf("stats: %+v", s)
		}
		const burst = ringSlots + deviceQueue + 10
		for range burst {
			r.send(r.robot, base4, data(writer.Entity, 1, 8))
		}
		if lost := int(p.Stats().ReadDrops); lost < 10 || lost > 50 {
			r.Errorf("%d frames lost", lost)
		} else {
			r.frames(burst - lost)
		}
	})
}

func TestFullQueuesNeverWedge(t *testing.T) {
	inRig(t, func(r *rig) {
		p := r.open()
		f := r.roundTrip(base4, data(writer.Entity, 1, 1400), 1)[0]

		r.run("tc qdisc add dev up0 root tbf rate 8bit burst 1600 limit 15000")
		for range 100 {
			r.queue(f)
		}
		if !p.Flush() || p.Stats().SendErrors < 80 {
			r.Errorf("with a short qdisc: %+v", p.Stats())
		}

		r.run("tc qdisc del dev up0 root", "tc qdisc add dev up0 root tbf rate 8bit burst 1600 limit 100000000")
		held := 0
		for ; p.Flush(); held += len(f.IP) {
			r.queue(f)
		}
		if got := p.Backlog(); held < 2<<20 || got < held*3/4 || got > held*5/4 {
			r.Errorf("%d bytes are held, and Backlog says %d", held, got)
		}

		r.run("ip link set up0 down")
		start, refused := packet.Now(), p.Stats().SendErrors
		p.Wait(start + patience)
		if !p.Flush() || p.Stats().SendErrors != refused+1 || p.Backlog() != 0 || packet.Now() >= start+patience {
			r.Errorf("with the link down: %+v, backlog %d", p.Stats(), p.Backlog())
		}
	})
}

func TestWait(t *testing.T) {
	onEachKind(t, func(r *rig) {
		p := r.open()
		p.Wake()
		p.Wait(packet.Never)
		go p.Wake()
		p.Wait(packet.Never)
		deadline, turns := packet.Now()+moment, 0
		for ; packet.Now() < deadline; turns++ {
			p.Wait(deadline)
		}
		if turns > 20 {
			r.Errorf("woke %d times with nothing to do", turns)
		}
		r.must(p.Close(false))
		p.Wake()
	})
}

func TestNothingIsAllocated(t *testing.T) {
	if nstest.Enter(t) {
		r := newRig(t, hookAuto)
		p := r.open()
		for range 201 {
			r.send(r.robot, base4, data(writer.Entity, 1, 100))
		}
		seq := int64(0)
		allocations := testing.AllocsPerRun(200, func() {
			p.Wait(packet.Now() + patience)
			p.Renew(packet.Now())
			f, _ := p.Read()
			r.queue(f)
			p.Flush()
			p.Backlog()
			p.Link()
			seq++
			_ = p.Ledger().Record(packet.Cut{Writer: writer, Seq: seq, Size: 1000})
			p.Ledger().Forget(writer, seq)
		})
		if allocations != 0 || p.Stats() != (packet.Stats{}) {
			r.Errorf("%v allocations for each packet, %+v", allocations, p.Stats())
		}
	}
}
