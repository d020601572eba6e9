package netnstests

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// lightCamera offers 3 Mbit/s, which every link here has room for.
var lightCamera = lab.Topic{Name: "rt/camera/image", Size: 12_500, Hz: 30}

func TestAutoLeavesALoadThatFitsBesideOtherTraffic(t *testing.T) {
	const count = 150
	for name, begin := range map[string]func(*lab.Network, lab.Stack){
		"upload": func(n *lab.Network, _ lab.Stack) { n.Robot.Transfer(n.Base, "reno") },
		"upload through this host's queue": func(n *lab.Network, _ lab.Stack) {
			n.Robot.Sh(lab.TBF(lab.Uplink, 10e6, time.Second))
			n.Robot.Transfer(n.Base, "reno")
		},
		"download": func(n *lab.Network, _ lab.Stack) { n.Base.Transfer(n.Robot, "reno") },
		"inbound DDS": func(n *lab.Network, stack lab.Stack) {
			topic := lab.Topic{Name: "rt/map", Size: 30_000, Hz: 30}
			pub := n.Base.Publisher(stack, topic)
			lab.Connect(pub, n.Robot.Subscriber(stack, topic))
			pub.Write(topic, lab.Forever)
		},
	} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				// The way up never overflows, so only shaperd could lose an image.
				link := radio.Uplink(radio.Config{Rate: 12e6, Delay: 10 * time.Millisecond, Buffer: 8 << 20})
				link.Down.Rate, link.Down.Buffer = 5e6, 200_000
				n.Base.AddRadio(1).Set(link)
				n.Robot.Sh("echo 4096 16384 200000 > /proc/sys/net/ipv4/tcp_wmem")
				n.Robot.Shaperd()
				pub, sub := n.Robot.Publisher(stack, lightCamera), n.Base.Subscriber(stack, lightCamera)
				lab.Connect(pub, sub)
				begin(n, stack)
				pub.Write(lightCamera, count)
				pub.Finish(lightCamera, autoPatience)
				// A busy machine's stall may cost a few. Giving way to the other traffic costs most.
				if got := sub.Await(lightCamera, count*8/10, 10*time.Second); len(got) < count*8/10 {
					t.Errorf("%d of %d images: %v", len(got), count, got)
				}
			})
		})
	}
}

// Without shaperd, hardly one image gets past any of these whole.
func TestAutoFindsABottleneckThatProbesPass(t *testing.T) {
	camera := lab.Topic{Name: "rt/camera/image", Size: 60_000, Hz: 20}
	onRadio := func(up radio.Config) func(*lab.Network, *lab.Radio) {
		return func(_ *lab.Network, r *lab.Radio) { r.Set(radio.Uplink(up)) }
	}
	for name, c := range map[string]struct {
		narrow    func(*lab.Network, *lab.Radio)
		multicast bool
	}{
		"shallow buffer":  {narrow: onRadio(radio.Config{Rate: 30e6, Buffer: 20_000})},
		"policer":         {narrow: onRadio(radio.Config{Policer: radio.Policer{Rate: 6e6, Burst: 30_000}})},
		"fair queue":      {narrow: func(n *lab.Network, _ *lab.Radio) { n.Base.QueueFairly(5e6) }},
		"multicast queue": {narrow: func(n *lab.Network, _ *lab.Radio) { n.Base.QueueMulticastApart(5e6) }, multicast: true},
	} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(_ *testing.T, n *lab.Network, stack lab.Stack) {
				r := n.Base.AddRadio(1)
				n.Robot.Shaperd()
				reader := lab.Node{Stack: stack, Sub: []lab.Topic{camera}, Multicast: c.multicast}
				pub, subs := n.Robot.Publisher(stack, camera), []*lab.Peer{n.Base.Peer(reader)}
				if c.multicast {
					subs = append(subs, n.Base.Peer(reader))
				}
				lab.Connect(pub, subs...)
				c.narrow(n, r)
				pub.Write(camera, lab.Forever)
				n.Eventually(autoPatience, "whole images", func() bool { return len(subs[0].Samples(camera)) >= 30 })
			})
		})
	}
}
