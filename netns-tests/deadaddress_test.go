package netnstests

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// The kernel gives up on an address after 3 s, so a write that waited for that
// takes at least this long, and one that did not takes far less.
const blockedWrite = 2 * time.Second

// advertiseDead gives a host addresses that the robot takes to be on its link,
// and for which nobody answers there. Fast DDS advertises them all.
func advertiseDead(n *lab.Network, h *lab.Host, first, count int) {
	script := "echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore; ip link add dock type veth peer name dock1; ip link set dock up; ip link set dock1 up\n"
	for i := first; i < first+count; i++ {
		script += fmt.Sprintf("ip address add 172.17.%[1]d.1/24 dev dock; ip address add fd00:%[1]d::1/64 dev dock nodad\n", i)
	}
	h.Sh(script)
	h.AwaitLink("dock")
	n.Robot.Sh("ip -6 route replace default dev eth0")
}

func queueLimits(h *lab.Host) string {
	return strings.Join(strings.Fields(h.Sh("cat /proc/sys/net/ipv[46]/neigh/eth0/unres_qlen_bytes")), " ")
}

func TestDeadAddressesDoNotBlockAPublisher(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		laptops, each, size int
		ipv6, plain         bool
	}{
		{laptops: 1, each: 2, size: 120_000, plain: true},
		{laptops: 1, each: 2, size: 120_000},
		{laptops: 1, each: 2, size: 300_000, ipv6: true},
		{laptops: 3, each: 3, size: 20_000},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			n := lab.Test(t)
			const count = 40
			images := lab.Topic{Name: "rt/image", Size: c.size, Hz: 20, Reliable: true, Depth: count}
			usual := queueLimits(n.Robot)
			var shaperd *lab.Daemon
			if !c.plain {
				shaperd = n.Robot.Shaperd()
			}
			node := lab.Node{Stack: lab.FastDDS, Sub: []lab.Topic{images}, IPv6: c.ipv6}
			subs := []*lab.Peer{n.Robot.Peer(node)}
			for i := range c.laptops {
				laptop := n.AddHost(fmt.Sprint("laptop", i))
				advertiseDead(n, laptop, i*c.each, c.each)
				subs = append(subs, laptop.Peer(node))
			}
			pub := n.Robot.Peer(lab.Node{Stack: lab.FastDDS, Pub: node.Sub, IPv6: c.ipv6})
			lab.Connect(pub, subs...)
			pub.Write(images, count)
			if c.plain {
				n.Eventually(patience, "plain DDS to block", func() bool { return pub.Writes(images).Longest() >= blockedWrite })
				t.Logf("%d writes, the longest %v; %d samples on the robot", len(pub.Writes(images)), pub.Writes(images).Longest(), len(subs[0].Samples(images)))
				return
			}
			longest := pub.Finish(images, patience).Longest()
			if t.Logf("the longest write took %v, with limits of %s", longest, queueLimits(n.Robot)); longest >= blockedWrite {
				t.Error("the publisher was blocked")
			}
			for _, sub := range subs {
				sub.Expect(images, count, patience)
			}
			for _, d := range shaperd.Status().Destinations {
				if strings.HasPrefix(d.Address, "172.17.") || strings.HasPrefix(d.Address, "fd00:") {
					t.Errorf("a dead address has a share of the link: %+v", d)
				}
			}
			shaperd.Stop()
			expectWords(t, shaperd.Stderr(), `lowered.*(172\.17\.|fd00:)`)
			if got := queueLimits(n.Robot); got != usual {
				t.Errorf("the limits were %s, and are left at %s", usual, got)
			}
		})
	}
}

func TestAnOutageDoesNotBlockAPublisher(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		images := lab.Topic{Name: "rt/image", Size: 100_000, Hz: 20}
		laptop, usual := n.AddHost("laptop"), queueLimits(n.Robot)
		shaperd := n.Robot.Shaperd()
		// Unicast, as for readers that differ in QoS or hosts on Wi-Fi.
		node := lab.Node{Stack: stack, Pub: []lab.Topic{images}, CycloneXML: "<General><AllowMulticast>spdp</AllowMulticast></General>"}
		pub, subs := n.Robot.Peer(node), []*lab.Peer{}
		node.Pub, node.Sub = nil, node.Pub
		subs = append(subs, n.Base.Peer(node), laptop.Peer(node))
		lab.Connect(pub, subs...)

		n.Air.Sh("ip link set dev robot nomaster")
		n.Robot.Sh("ip neighbour flush dev eth0") // as it would after half a minute
		pub.Write(images, 30)
		if longest := pub.Finish(images, patience).Longest(); longest >= blockedWrite {
			t.Errorf("a write took %v", longest)
		}
		expectWords(t, shaperd.Stderr(), "lowered")
		n.Air.Sh("ip link set dev robot master br0")
		pub.Write(images, lab.Forever)
		for _, sub := range subs {
			n.Eventually(patience, "new images", func() bool { return len(sub.Samples(images).Where(func(s lab.Sample) bool { return s.Seq > 30 })) > 0 })
		}
		n.Eventually(patience, "the limits to be restored", func() bool { return queueLimits(n.Robot) == usual })
	})
}

// floodDead fills a socket of the robot with datagrams for two dead addresses,
// until the test ends.
func floodDead(t *testing.T, n *lab.Network) {
	conn := n.Robot.ListenUDP("udp4", "0.0.0.0:0")
	go func() {
		for i := range 3000 {
			to := netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(200 + i%2)}), 9000)
			if _, err := conn.WriteToUDPAddrPort(make([]byte, 60_000), to); err != nil {
				return
			}
			time.Sleep(20 * time.Millisecond)
		}
	}()
	t.Cleanup(func() { conn.Close() })
}

func TestQueueLimitIsUndone(t *testing.T) {
	t.Parallel()
	const set = "echo %d >/proc/sys/net/ipv4/neigh/eth0/unres_qlen_bytes"
	for name, c := range map[string]struct {
		end  func(*testing.T, *lab.Network, *lab.Daemon)
		want string // empty for the kernel's default
	}{
		"on exit": {func(_ *testing.T, _ *lab.Network, d *lab.Daemon) { d.Stop() }, "300000"},
		"by the next start": {func(_ *testing.T, _ *lab.Network, d *lab.Daemon) {
			d.Kill()
			d.Start()
			d.Stop()
		}, "300000"},
		"by clean": {func(_ *testing.T, _ *lab.Network, d *lab.Daemon) {
			d.Kill()
			d.CLI("clean", "--all")
		}, "300000"},
		"without its record": {func(t *testing.T, _ *lab.Network, d *lab.Daemon) {
			d.Kill()
			must(t, os.Remove(filepath.Join(filepath.Dir(d.Socket), "eth0.ipv4.unres_qlen_bytes")))
			d.CLI("clean", "--interface", "eth0")
		}, ""},
		"unless changed while it runs": {func(_ *testing.T, n *lab.Network, d *lab.Daemon) {
			n.Robot.Sh(fmt.Sprintf(set, 250_000))
			time.Sleep(quiet)
			d.Stop()
		}, "250000"},
		"unless changed after a crash": {func(_ *testing.T, n *lab.Network, d *lab.Daemon) {
			d.Kill()
			n.Robot.Sh(fmt.Sprintf(set, 4096))
			d.CLI("clean", "--all")
		}, "4096"},
	} {
		t.Run(name, func(t *testing.T) {
			n := lab.Test(t)
			limit := func() string { return strings.Fields(queueLimits(n.Robot))[0] }
			if c.want == "" {
				c.want = limit()
			}
			n.Robot.Sh(fmt.Sprintf(set, 300_000))
			// With the unit's capabilities, and the sysctls read-only as in its sandbox or a container.
			shaperd := serviceDaemon(t, n, plainConfig)
			shaperd.Wrapper = append([]string{"unshare", "--mount", "sh", "-c", `mount --bind -o ro /proc/sys /proc/sys && exec "$@"`, "sh"}, shaperd.Wrapper...)
			shaperd.Start()
			floodDead(t, n)
			n.Eventually(patience, "the limit to be lowered", func() bool { return limit() != "300000" })
			if c.end(t, n, shaperd); limit() != c.want {
				t.Errorf("the limit is %s, want %s", limit(), c.want)
			}
			if left, _ := filepath.Glob(filepath.Join(filepath.Dir(shaperd.Socket), "*unres*")); left != nil {
				t.Errorf("left behind: %q", left)
			}
		})
	}
}

func TestObserveLeavesTheQueueLimitAlone(t *testing.T) {
	n := lab.Test(t)
	usual := queueLimits(n.Robot)
	n.Robot.Shaperd("--observe")
	floodDead(t, n)
	if lab.Within(2*quiet, func() bool { return queueLimits(n.Robot) != usual }) {
		t.Errorf("the limits are %s", queueLimits(n.Robot))
	}
}

// expectBurst sends the base most of what the kernel would keep for it by default,
// while it answers no ARP for a time, and wants all of that to arrive.
func expectBurst(t *testing.T, n *lab.Network, silence time.Duration) {
	t.Helper()
	from, to := n.Robot.ListenUDP("udp4", "0.0.0.0:0"), n.Base.ListenUDP("udp4", "0.0.0.0:9000")
	ignoreARP := func(mode string) {
		n.Base.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/conf/eth0/arp_ignore", []byte(mode), 0) })
	}
	ignoreARP("8")
	for range 2 {
		_, err := from.WriteToUDP(make([]byte, 50_000), &net.UDPAddr{IP: n.Base.Addr.AsSlice(), Port: 9000})
		must(t, err)
	}
	time.Sleep(silence)
	ignoreARP("0")
	must(t, to.SetReadDeadline(time.Now().Add(5*time.Second)))
	for range 2 {
		if size, err := to.Read(make([]byte, 65536)); size != 50_000 {
			t.Fatalf("read %d bytes: %v", size, err)
		}
	}
}

func TestTheFirstBurstToASlowNeighbourArrives(t *testing.T) {
	n := lab.Test(t)
	n.Robot.Shaperd()
	expectBurst(t, n, 500*time.Millisecond)
}

func TestLiveNeighboursStayResolvedBesideDeadOnes(t *testing.T) {
	n := lab.Test(t)
	usual := queueLimits(n.Robot)
	n.Robot.Shaperd()
	n.Robot.ConnectTCP(n.Base)
	floodDead(t, n)
	n.Eventually(patience, "the limit to be lowered", func() bool { return queueLimits(n.Robot) != usual })
	n.Robot.Sh("ip neighbour del 192.0.2.2 dev eth0")
	n.Eventually(patience, "the base to be resolved again", func() bool {
		return strings.Contains(n.Robot.Sh("ip neighbour show 192.0.2.2"), "lladdr")
	})
	expectBurst(t, n, 0)
}
