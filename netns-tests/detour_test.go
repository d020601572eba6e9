package netnstests

import (
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// sentTo sums what shaperd has sent to the addresses with a prefix.
func sentTo(shaperd *lab.Daemon, prefix string) (bytes uint64) {
	for _, d := range shaperd.Status().Destinations {
		if strings.HasPrefix(d.Address, prefix) {
			bytes += d.SentBytes
		}
	}
	return bytes
}

func TestDeadAddressesBehindARouterDoNotTakeTheLink(t *testing.T) {
	t.Parallel()
	for _, drop := range []string{"true", "false"} {
		t.Run("drop_unread "+drop, func(t *testing.T) {
			n := lab.Test(t)
			const count = 30
			images := lab.Topic{Name: "rt/view", Size: 100_000, Hz: 20, Reliable: true, KeepAll: true}
			router := n.AddHost("router")
			advertiseDead(n, n.Base, 0, 2)
			n.Robot.Sh("ip route replace default via " + router.Addr.String())
			shaperd := n.Robot.ShaperdConfig(pollConfig + "discovery: {drop_unread: " + drop + "}")
			pub, sub := n.Robot.Publisher(lab.FastDDS, images), n.Base.Subscriber(lab.FastDDS, images)
			lab.Connect(pub, sub)
			n.Base.SetLink(lab.Link{Loss: 0.02})
			pub.Write(images, count)
			sub.Expect(images, count, patience)
			if dead := sentTo(shaperd, "172.17."); (dead < uint64(count*images.Size/4)) != (drop == "true") {
				t.Errorf("%d bytes went to dead addresses, and %d to the live one", dead, sentTo(shaperd, n.Base.Addr.String()))
			}
			pollFrom(n, n.Base, "set", "/view", "3")
			pub.Write(images, 10)
			expectCount(t, sub, images, count+3)
			if !pub.Acked(images, patience) {
				t.Error("the writer is left waiting for acknowledgements")
			}
			if shaperd.Stop(); strings.Contains(shaperd.Stderr(), "guard") {
				t.Error("a guard stays")
			}
		})
	}
}

func TestALiveAddressBehindARouterTakesOver(t *testing.T) {
	n := lab.Test(t)
	scans := lab.Topic{Name: "rt/scan", Size: 10_000, Hz: 20, Reliable: true, KeepAll: true}
	router := n.AddHost("router")
	router.Sh(`echo 1 >/proc/sys/net/ipv4/ip_forward
		ip link add wire up type veth peer name wire netns ` + n.Base.Netns + `
		ip address add 198.51.100.1/24 dev wire`)
	n.Base.Sh(`ip address add 198.51.100.2/24 dev wire; ip link set wire up
		ip route add default via 198.51.100.1 metric 10`)
	n.Base.AwaitLink("wire")
	router.AwaitLink("wire")
	n.Robot.Sh("ip route replace default via " + router.Addr.String())
	shaperd := n.Robot.Shaperd()
	pub, sub := n.Robot.Publisher(lab.FastDDS, scans), n.Base.Subscriber(lab.FastDDS, scans)
	lab.Connect(pub, sub)
	pub.Write(scans, 10)
	sub.Expect(scans, 10, patience)
	if shaperd.Topic(scans).Drops.Duplicate == 0 {
		t.Error("the way by the router was never left out")
	}
	n.Base.Sh("ip link set eth0 down")
	pub.Write(scans, 20)
	sub.Expect(scans, 30, patience)
	t.Log("the longest age was", sub.Samples(scans).Age(100))
}
