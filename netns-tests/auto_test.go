package netnstests

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const autoPatience = 40 * time.Second

// autoCamera offers 24 Mbit/s, which overloads the slow links here at little cost.
var autoCamera = lab.Topic{Name: "rt/camera/image", Size: 100_000, Hz: 30}

// overloadLink starts a camera and odometry across a link to the base.
func overloadLink(n *lab.Network, stack lab.Stack, link lab.Link) (pub, sub *lab.Peer) {
	pub, sub = n.Robot.Publisher(stack, autoCamera, lab.Odometry), n.Base.Subscriber(stack, autoCamera, lab.Odometry)
	lab.Connect(pub, sub)
	n.Base.SetLink(link)
	pub.Write(lab.Odometry, lab.Forever)
	pub.Write(autoCamera, lab.Forever)
	return pub, sub
}

// rateToBase returns the status of the pace toward the base.
func rateToBase(n *lab.Network, d *lab.Daemon) status.Rate {
	for _, dest := range d.Status().Destinations {
		if dest.Address == n.Base.Addr.String() {
			return dest.Rate
		}
	}
	return status.Rate{}
}

// awaitRate waits until the link and the base are both paced near a rate, by a source.
func awaitRate(n *lab.Network, d *lab.Daemon, source string, rate float64) {
	near := func(r status.Rate) bool {
		return r.Source == source && r.BitsPerSecond > rate/2 && r.BitsPerSecond < rate*3/2 && r.DelaySeconds < 0.1
	}
	n.Eventually(autoPatience, fmt.Sprintf("a rate near %v bit/s by %s", rate, source), func() bool {
		return near(d.Status().Links[0].Rate) && near(rateToBase(n, d))
	})
}

// expectFlow waits for more whole images and more odometry.
func expectFlow(n *lab.Network, sub *lab.Peer) {
	images, odometry := len(sub.Samples(autoCamera)), len(sub.Samples(lab.Odometry))
	n.Eventually(autoPatience, "images and odometry", func() bool {
		return len(sub.Samples(autoCamera)) >= images+5 && len(sub.Samples(lab.Odometry)) >= odometry+25
	})
}

// echoRequests returns how many the host has received.
func echoRequests(h *lab.Host) string {
	return strings.Fields(h.Run("nstat", "--ignore", "--noupdate", "--zeros", "IcmpInEchos"))[2]
}

func TestAutoFollowsAQueueOnTheHost(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0, probe: false}]")
		_, sub := overloadLink(n, stack, lab.Link{Rate: 8e6})
		awaitRate(n, shaperd, "backpressure", 8e6)
		expectFlow(n, sub)
		n.Eventually(autoPatience, "a superseded image, which shows that the queue is in shaperd", func() bool {
			return shaperd.Topic(autoCamera).Drops.Superseded > 0
		})
		if count := echoRequests(n.Base); count != "0" {
			t.Errorf("%s probes were sent with probes off", count)
		}
	})
}

func TestAutoFollowsAModem(t *testing.T) {
	lab.EachStack(t, func(_ *testing.T, n *lab.Network, stack lab.Stack) {
		shaperd := n.Robot.Shaperd()
		pub, sub := overloadLink(n, stack, lab.Link{Rate: 16e6, Modem: true})
		for _, rate := range []int64{16e6, 4e6, 16e6} {
			n.Base.SetLink(lab.Link{Rate: rate, Modem: true})
			awaitRate(n, shaperd, "probe", float64(rate))
			expectFlow(n, sub)
		}

		pub.Stop(autoCamera, lab.Odometry)
		n.Eventually(autoPatience, "probes to stop", func() bool {
			before := echoRequests(n.Base)
			time.Sleep(time.Second)
			return before != "0" && echoRequests(n.Base) == before
		})
	})
}

func TestAutoWithNoSignalKeepsOnlyItsCeiling(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		n.Base.Sh("echo 1 > /proc/sys/net/ipv4/icmp_echo_ignore_all")
		shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0}]")
		pub, sub := n.Robot.Publisher(stack, autoCamera), n.Base.Subscriber(stack, autoCamera)
		lab.Connect(pub, sub)
		pub.Write(autoCamera, lab.Forever)
		sub.Await(autoCamera, 15, autoPatience)
		if got := rateToBase(n, shaperd); got != (status.Rate{Source: "none"}) {
			t.Errorf("rate %+v, want none", got)
		}

		shaperd.WriteConfig("interfaces: [{name: eth0, max_rate: 5mbit}]")
		shaperd.CLI("reload")
		n.Eventually(autoPatience, "the ceiling to hold images back", func() bool {
			return rateToBase(n, shaperd) == status.Rate{BitsPerSecond: 5e6, Source: "none"} &&
				shaperd.Topic(autoCamera).Drops.Superseded > 5
		})
	})
}

func TestAutoFollowsAModemForAGroup(t *testing.T) {
	lab.EachStack(t, func(_ *testing.T, n *lab.Network, stack lab.Stack) {
		shaperd := n.Robot.Shaperd()
		reader := lab.Node{Stack: stack, Sub: []lab.Topic{autoCamera, lab.Odometry}, Multicast: true}
		pub, sub := n.Robot.Publisher(stack, autoCamera, lab.Odometry), n.Base.Peer(reader)
		lab.Connect(pub, sub, n.AddHost("laptop").Peer(reader))
		n.Base.SetLink(lab.Link{Rate: 8e6, Modem: true})
		pub.Write(lab.Odometry, lab.Forever)
		pub.Write(autoCamera, lab.Forever)
		n.Eventually(autoPatience, "the group to be paced by its slow reader", func() bool {
			return slices.ContainsFunc(shaperd.Status().Destinations, func(d status.Destination) bool {
				return d.Address == "239.255.0.1" && d.Rate.BitsPerSecond > 4e6 && d.Rate.BitsPerSecond < 12e6
			})
		})
		expectFlow(n, sub)
	})
}
