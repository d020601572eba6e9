package main

import (
	"cmp"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// crossing is topics on their way over a radio, by DDS or by the TCP bridge.
type crossing struct {
	t       *trial
	radio   *lab.Radio
	start   time.Duration // of the link's trace and outages
	write   func(topic lab.Topic, count int)
	samples inbox
}

// cross connects the robot to a reader on the base, as the mode says.
func (t *trial) cross(link radio.Link, reader lab.Stack, topics ...lab.Topic) *crossing {
	c := &crossing{t: t, radio: t.Base.AddRadio(t.options.seed)}
	c.radio.Set(link.Calm())
	t.shape(cmp.Or(t.rate, link.Up.MeanRate()) * 95 / 100)
	t.record(t.Base, "_base")
	if t.mode == bridge {
		c.write, c.samples = t.bridge(topics...)
	} else {
		from, to := t.node(t.stack, link.Up.MeanRate(), openMTU), t.node(reader, link.Up.MeanRate(), openMTU)
		from.Pub, to.Sub, to.Multicast = topics, topics, t.multicast
		pub, sub := t.Robot.Peer(from), t.Base.Peer(to)
		lab.Connect(pub, sub)
		c.write, c.samples = pub.Write, sub.Samples
	}
	if t.begin != nil {
		t.begin(t)
	}
	c.start = c.radio.Set(link)
	return c
}

// bridge connects the robot to the base by TCP, in place of DDS.
func (t *trial) bridge(topics ...lab.Topic) (write func(lab.Topic, int), samples inbox) {
	bridges := map[string]*lab.TCPBridge{}
	for _, topic := range topics {
		bridges[topic.Name] = t.Robot.TCPBridge(t.Base, topic)
	}
	t.figures[withBBR] = 1
	if used := bridges[topics[0].Name].Congestion; used != "bbr" {
		t.figures[withBBR] = 0
		t.Logf("This kernel has no BBR. The TCP bridge uses %s, which does far worse under loss.", used)
	}
	write = func(topic lab.Topic, count int) { bridges[topic.Name].Write(count) }
	samples = func(topic lab.Topic) lab.Samples { return bridges[topic.Name].Samples() }
	return write, samples
}

// deliveries returns what has arrived, with times that count from the start.
func (c *crossing) deliveries(topic lab.Topic) (got []radio.Delivery) {
	for _, s := range c.samples(topic) {
		got = append(got, radio.Delivery{Written: s.Stamp() - c.start, Arrived: s.At - c.start, Size: s.Size})
	}
	return got
}

// count takes the figures of the radio and of the daemon.
func (c *crossing) count() {
	t, s := c.t, c.radio.Stats()
	if t.atEnd != nil {
		t.atEnd()
	}
	if s.Missed > 0 {
		t.Errorf("the radio fell behind and missed %d frames: the machine is too busy", s.Missed)
	}
	t.figures[framesSent] = float64(s.Up.Sent)
	t.figures[framesRefused] = float64(s.Up.Overflowed + s.Up.Policed)
	t.figures[framesLate] = 100 * float64(s.Late) / float64(max(s.Up.Delivered+s.Down.Delivered, 1))
	t.figures[radioCPU] = 100 * float64(s.CPU) / float64(lab.Now()-c.start)
	if t.daemon == nil {
		return
	}
	link := t.daemon.Status().Links[0]
	t.figures[shownRate] = link.Rate.BitsPerSecond / 1e6
	t.figures[repairs] = float64(link.RepairPackets)
	t.figures[copies] = float64(link.CopyPackets)
	for reason, count := range link.Drops.All() {
		if count > 0 {
			t.figures[drops(reason)] = float64(count)
		}
	}
}

func drops(reason string) figure { return figure("daemon's drops: " + reason) }

func dropFigures() (list []figure) {
	for reason := range (status.Drops{}).All() {
		list = append(list, drops(reason))
	}
	return list
}
