package uplink

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

func (r *rig) expectWorking() {
	r.Helper()
	r.roundTrip(base4, data(writer.Entity, 1, 100), 1)
	r.send(r.base, robot4, nackFrag(recut.Seq, 10))
	r.expect(r.robot, nackFrag(recut.Seq, 3))
	r.frames(1)
}

// awaitSync returns once the port has caught up with all changes so far.
func (r *rig) awaitSync() {
	r.Helper()
	for range 2 {
		seen := r.port.state.Load()
		r.run("ip link set lo down", "ip link set lo up")
		r.eventually("the port to look again", func() bool { return r.port.state.Load() != seen })
	}
}

func TestInterfaceComesAndGoes(t *testing.T) {
	onEachHook(t, func(r *rig) {
		r.run("ip link del up0")
		r.opts.WaitForInterface = true
		p := r.open()
		if l := p.Link(); l.Hook != "" || l.Up {
			r.Errorf("with no interface: %+v", l)
		}
		r.must(p.Ledger().Record(recut))
		r.connect()
		if r.eventually("the first attachment", func() bool { return p.Link().Up }); r.opts.Hook == hookMirred {
			r.introduce()
		}
		r.expectWorking()

		r.peer.Command("ip link set up0 down")
		r.eventually("the carrier to go", func() bool { return !p.Link().Up })
		r.run("ip link del up0")
		r.eventually("the interface to go", func() bool { return p.Link().Hook == "" })
		r.queue(packet.Frame{IP: pattern(100)})
		if !p.Flush() || p.Stats().SendErrors != 1 {
			r.Errorf("sending with no interface: %+v", p.Stats())
		}
		r.connect()
		r.connectByTUN()
		r.awaitSync()
		r.expectWorking()

		r.must(p.Close(true))
		if got := r.open().Ledger().Inherited(); !slices.Equal(got, []packet.Cut{recut}) {
			r.Errorf("inherited %+v", got)
		}
		r.run("ip link set up0 down", "ip link set up0 name renamed")
		r.eventually("the hooks to leave a renamed interface", func() bool { return !strings.Contains(r.run("tc qdisc show dev renamed"), "clsact") })
	})
}

func TestMeddlingIsUndone(t *testing.T) {
	onEachHook(t, func(r *rig) {
		before := r.host()
		r.must(r.open().Ledger().Record(recut))
		meddlings := []string{"tc qdisc del dev up0 clsact", "tc filter del dev up0 egress", "ip link set shp-up0 down", "ip link del shp-up0"}
		if r.opts.Hook == hookMirred {
			meddlings = append(meddlings, "ip link del shp-up0+1", "ip link del shp-up0+4", "ip link set shp-up0+2 down", "tc qdisc del dev shp-up0+3 clsact")
		}
		for _, meddling := range meddlings {
			r.run(meddling)
			r.awaitSync()
			r.expectWorking()
		}
		r.port.Release()
		r.expectGuarded()
		r.must(r.port.Close(false))
		r.expectHost(before)
	})
}

func TestFollowingComesToRest(t *testing.T) {
	onEachKind(t, func(r *rig) {
		r.open()
		r.eventually("the port to stop looking", func() bool {
			seen := r.port.state.Load()
			time.Sleep(3 * moment)
			return r.port.state.Load() == seen
		})
	})
}

func TestMTUAndAddresses(t *testing.T) {
	onEachKind(t, func(r *rig) {
		p := r.open()
		other := netip.MustParsePrefix("198.51.100.1/24")
		r.run("ip link set up0 mtu 1400", "ip link add other type veth", "ip addr add "+other.String()+" dev other",
			"ip route add 203.0.113.0/24 via 192.0.2.2 mtu 1000", "ip route add 2001:db8:1::/64 via 2001:db8::2 mtu 1300",
			"ip route add 198.18.0.0/24 via 192.0.2.2")
		r.awaitSync()
		if l := p.Link(); l.MTU != 1400 || slices.Contains(l.Neighbours, other) {
			r.Errorf("link: %+v", l)
		}
		r.run("ip link set other up")
		r.eventually("a neighbour", func() bool { return slices.Contains(p.Link().Neighbours, other) })
		if n := p.Link().Neighbours; slices.ContainsFunc(n, func(p netip.Prefix) bool { return p.Addr() == robot4 }) {
			r.Errorf("the uplink is its own neighbour: %v", n)
		}
		for addr, want := range map[string]int{
			"192.0.2.2": 1400, "203.0.113.9": 1000, "2001:db8:1::9": 1300, "fe80::1": 1400, "239.255.0.1": 1400,
			"192.0.2.255": 1400, "198.18.0.9": 1400,
		} {
			if got := p.PathMTU(netip.MustParseAddr(addr)); got != want {
				r.Errorf("path MTU to %s is %d, want %d", addr, got, want)
			}
		}

		// The base routes onto a narrower link, and says so.
		r.peer.Command("sysctl -w net.ipv4.ip_forward=1", "ip link add narrow mtu 900 type veth peer name end",
			"ip addr add 198.18.0.1/24 dev narrow", "ip link set narrow up", "ip link set end up")
		beyond := netip.MustParseAddr("198.18.0.9")
		r.send(r.robot, beyond, data(writer.Entity, 1, 1200))
		r.forward(r.frames(1))
		r.eventually("the path MTU to fall", func() bool { return p.PathMTU(beyond) == 900 })
	})
}
