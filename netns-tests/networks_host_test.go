package netnstests

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestContainerBehindNAT(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		box := routeThrough(n, n.Robot, n.Base) // DDS states its own address, so the way back is routed
		n.Robot.Sh(`nft 'table ip nat { chain out { type nat hook postrouting priority 100
			iif eth1 meta l4proto udp masquerade to :20000-20999 random; }; }'`)
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit", "--mtu", "1280")
		capture := n.Robot.Capture()
		f := startFeed(t, box, unicastNode(stack, box.Addr, n.Base.Addr), n.Base, unicastNode(stack, n.Base.Addr, box.Addr))
		n.Base.SetLink(lab.Link{Loss: 0.05, DropFragments: true})
		f.expectRepaired(shaperd)
		expectNoFragments(t, n.Robot)

		flows := map[string]bool{} // as conntrack prints the way back
		for _, p := range capture.Packets() {
			if len(p.UserData()) > 0 {
				flows[fmt.Sprintf("src=%s dst=%s sport=%d dport=%d ", p.Dst.Addr(), p.Src.Addr(), p.Dst.Port(), p.Src.Port())] = true
				if p.Src.Addr() != n.Robot.Addr || p.Src.Port()/1000 != 20 {
					t.Fatalf("data left from %v, which NAT did not choose", p.Src)
				}
			}
		}
		if len(flows) != 1 {
			t.Errorf("want one flow of data, got %v", flows)
		}
		tracked := n.Robot.Run("conntrack", "-L", "--src", box.Addr.String())
		for flow := range flows {
			if !strings.Contains(tracked, flow) {
				t.Errorf("%s is not among the container's connections:\n%s", flow, tracked)
			}
		}
	})
}

func TestFirewallThatDropsByDefault(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		const rules = `ct state invalid counter name invalid drop
			ct state established,related accept
			udp dport 7400-7500 accept`
		n.Robot.Run("nft", `table inet wall {
			counter invalid { }
			chain in { type filter hook input priority 0; policy drop; iif lo accept; `+rules+`; }
			chain out { type filter hook output priority 0; policy drop; oif lo accept; `+rules+`; }
			chain through { type filter hook forward priority 0; policy drop; }
		}`)
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit", "--mtu", "1280")
		f := startFeed(t, n.Robot, unicastNode(stack, n.Robot.Addr, n.Base.Addr), n.Base, unicastNode(stack, n.Base.Addr, n.Robot.Addr))
		n.Base.SetLink(lab.Link{Loss: 0.05, DropFragments: true})
		f.expectRepaired(shaperd)
		expectNoFragments(t, n.Robot)
		if counter := n.Robot.Run("nft", "list counter inet wall invalid"); !strings.Contains(counter, "packets 0 ") {
			t.Errorf("connection tracking found packets invalid: %s", counter)
		}
	})
}

// tcBytes returns the first byte count in a listing of tc's. Its packet counts
// take a run that the kernel has yet to segment for one packet.
func tcBytes(t *testing.T, h *lab.Host, listing string) uint64 {
	t.Helper()
	text := h.Sh("tc -s " + listing)
	match := regexp.MustCompile(`Sent (\d+) bytes`).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("tc %s shows no count:\n%s", listing, text)
	}
	count, err := strconv.ParseUint(match[1], 10, 64)
	must(t, err)
	return count
}

func TestOthersQdiscFiltersAndMarksKeepWorking(t *testing.T) {
	eachStackOnItsOwnHook(t, func(t *testing.T, n *lab.Network, stack lab.Stack, hook string) {
		// The firewall marks UDP, a filter sorts that mark into a class, and two
		// more filters mirror each direction.
		const markIs7 = "4,32 0 0 4294963220,21 0 1 7,6 0 0 4294967295,6 0 0 0"
		n.Robot.Sh(`nft 'table ip marks { chain out { type filter hook output priority 0; meta l4proto udp meta mark set 7; }; }'
			tc qdisc add dev eth0 root handle 1: htb default 1
			tc class add dev eth0 parent 1: classid 1:1 htb rate 1gbit quantum 1514
			tc class add dev eth0 parent 1: classid 1:7 htb rate 1gbit quantum 1514
			tc filter add dev eth0 parent 1: bpf bytecode '` + markIs7 + `' flowid 1:7
			ip link add mirror up type veth peer name sink
			tc qdisc add dev eth0 clsact
			for side in ingress egress; do
				tc filter add dev eth0 $side prio 10 u32 match u32 0 0 action mirred egress mirror dev mirror
			done`)
		const layout = "tc qdisc show dev eth0 | cut -d' ' -f1-4; for at in 'parent 1:' ingress egress; do tc filter show dev eth0 $at | grep ^filter; done"
		before := n.Robot.Sh(layout)
		shaperd := n.Robot.Shaperd("--rate", "47.5mbit", "--hook", hook)
		f := feedToBase(t, n, stack)
		n.Base.SetLink(lab.Link{Loss: 0.05, DropFragments: true})
		f.expectRepaired(shaperd)

		topic := shaperd.Topic(feedTopic)
		if marked := tcBytes(t, n.Robot, "class show dev eth0 classid 1:7"); marked < topic.SentBytes*9/10 {
			t.Errorf("the marked class carried %d of %d bytes", marked, topic.SentBytes)
		}
		if unmarked := tcBytes(t, n.Robot, "class show dev eth0 classid 1:1"); unmarked > 4000 {
			t.Errorf("%d bytes had no mark: more than ARP, IGMP and IPv6 account for", unmarked)
		}
		if mirrored := tcBytes(t, n.Robot, "filter show dev eth0 egress prio 10"); mirrored < topic.SentBytes*9/10 {
			t.Errorf("the egress filter saw %d of %d bytes", mirrored, topic.SentBytes)
		}
		received := n.Robot.Wire().ReceivedBytes
		if mirrored := tcBytes(t, n.Robot, "filter show dev eth0 ingress prio 10"); mirrored < received*3/4 {
			t.Errorf("the ingress filter saw %d of %d bytes", mirrored, received)
		}
		n.Base.SetLink(lab.Link{})
		shaperd.Stop()
		if after := n.Robot.Sh(layout); after != before {
			t.Errorf("tc showed\n%s\nand now shows\n%s", before, after)
		}
	})
}
