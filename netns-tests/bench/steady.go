package main

import (
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// steady is a camera and odometry on a slow or harmful link that has no delay.
type steady struct {
	link   lab.Link
	mtu    int
	camera lab.Topic
}

var steadyModes = []mode{stock, tbf, tuned, bridge, fixed, auto}

func steadyScenarios() []*scenario {
	reliable := lab.Images
	reliable.Reliable = true
	slow, modem := lab.Link{Rate: 20e6}, lab.Link{Rate: 20e6, Modem: true}
	imageTime := float64(lab.Images.Size) * 8 / float64(slow.Rate) * 1e3
	overload := []target{
		atLeast(fixed, images, 72.0/300).times(imagesDue, fixed),
		atMost(fixed, imageAge50, 1.35*imageTime),
		atLeast(fixed, odometryShare, 100),
		atMost(fixed, odometryAge99, 0.1).times(odometryAge99, stock),
		atLeast(fixed, cameraHz, 30),
		atMost(fixed, daemonRSS, 64+40),
		atLeast(auto, images, 0.85).times(images, fixed),
		atMost(auto, odometryAge99, 0.2).times(odometryAge99, stock),
	}
	var lossy []target
	for _, m := range []mode{fixed, auto} {
		lossy = append(lossy,
			atLeast(m, images, 0.99).times(imagesDue, m),
			atMost(m, imageAge99, 1).times(imageAge99, tuned),
			atMost(m, imageAge99, 0.5).times(imageAge99, tuned).asAim(),
			atMost(m, overhead, 1.2))
	}
	return []*scenario{
		steady{slow, 1500, lab.Images}.scenario("overload",
			"20 Mbit/s; 300 kB at 30 Hz, depth 1", overload...),
		steady{slow, 1500, reliable}.scenario("overload-reliable",
			"the same, reliable", overload...),
		steady{modem, 1500, lab.Images}.scenario("overload-modem",
			"overload, with the queue in a modem", overload...),
		steady{modem, 1500, reliable}.scenario("overload-modem-reliable",
			"overload-modem, reliable", overload...),
		steady{lab.Link{Rate: 50e6, Loss: 0.05}, 1500, lab.ReliableImages}.scenario("lossy",
			"50 Mbit/s, 5% loss; reliable 300 kB at 10 Hz, depth 10", lossy...),
		steady{lab.Link{Rate: 50e6, Loss: 0.2}, 1500, lab.ReliableImages}.scenario("lossy-20",
			"as lossy, at 20% loss", over(fixed, images, 1).times(images, tuned)),
		steady{lab.Link{Rate: 50e6, DropFragments: true}, 1280, lab.ReliableImages}.scenario("no-fragments",
			"as lossy, but no loss, MTU 1280, and IP fragments are dropped",
			atLeast(fixed, images, 1).times(imagesDue, fixed), atMost(fixed, fragments, 0)),
	}
}

func (r steady) scenario(name, about string, targets ...target) *scenario {
	return &scenario{name: name, about: about, stacks: lab.Stacks, modes: steadyModes, duration: 10 * time.Second, targets: targets,
		measure: func(t *trial) {
			if t.mode == bridge {
				r.byTCP(t)
				return
			}
			pub, sub := r.setUp(t)
			r.publish(t, pub, sub)
		}}
}

// setUp harms the link last, so that discovery is not what is measured.
func (r steady) setUp(t *trial) (pub, sub *lab.Peer) {
	t.SetMTU(r.mtu)
	t.shape(r.link.Rate * 95 / 100)
	pub, sub = t.connect(r.link.Rate, r.mtu, r.camera, lab.Odometry)
	t.Base.SetLink(r.link)
	return pub, sub
}

func (r steady) publish(t *trial, pub, sub *lab.Peer) {
	camera, odometry := t.stream(r.camera), t.stream(lab.Odometry)
	pub.Write(camera.Topic, camera.last)
	pub.Write(odometry.Topic, odometry.last)
	time.Sleep(t.settling())
	wire, stopWatch := t.Robot.Wire(), t.watchDaemon()
	time.Sleep(t.duration + 100*time.Millisecond) // a publisher that keeps its rate has finished by then
	stopWatch()
	pub.Stop(camera.Topic, odometry.Topic)

	writes := pub.Writes(camera.Topic)
	writes = writes[min(camera.skip, len(writes)):]
	t.figures[cameraHz] = float64(len(writes)) / t.duration.Seconds()
	t.figures[longestWrite] = milliseconds(writes.Longest())
	r.count(t, sub.Samples, wire)
}

func (r steady) byTCP(t *trial) {
	t.SetMTU(r.mtu)
	write, samples := t.bridge(r.camera, lab.Odometry)
	t.Base.SetLink(r.link)
	wire := t.Robot.Wire()
	for _, topic := range []lab.Topic{r.camera, lab.Odometry} {
		write(topic, t.stream(topic).last)
	}
	time.Sleep(t.duration)
	r.count(t, samples, wire)
}

// count takes the reader's figures, once the writing has ended.
func (r steady) count(t *trial, sub inbox, wire lab.Wire) {
	camera, odometry := t.stream(r.camera), t.stream(lab.Odometry)
	// On a lossy link the last repair may wait 3 s for a Fast DDS heartbeat.
	drain := time.Second
	if r.link.Loss > 0 {
		drain = 3500 * time.Millisecond
	}
	lab.Within(drain, func() bool { return camera.complete(sub) && odometry.complete(sub) })

	pictures, poses := camera.received(sub), odometry.received(sub)
	t.figures[images] = float64(len(pictures))
	t.figures[imagesDue] = camera.due()
	t.figures[odometryShare] = 100 * float64(len(poses)) / odometry.due()
	t.figures[fragments] = float64(t.Robot.Fragments())
	if len(poses) > 0 {
		t.figures[odometryAge99] = milliseconds(poses.Age(99))
	}
	if len(pictures) > 0 {
		t.figures[imageAge50], t.figures[imageAge99] = milliseconds(pictures.Age(50)), milliseconds(pictures.Age(99))
		t.figures[overhead] = float64(t.Robot.Wire().Since(wire).SentBytes) / float64(pictures.Bytes()+poses.Bytes())
	}
}

// An inbox returns what has arrived of a topic.
type inbox func(lab.Topic) lab.Samples

// stream is a topic whose samples count from skip+1 to last.
type stream struct {
	lab.Topic
	skip, last int
}

func (t *trial) stream(topic lab.Topic) stream {
	return stream{topic, int(topic.Hz * t.settling().Seconds()), int(topic.Hz * (t.settling() + t.duration).Seconds())}
}

func (s stream) due() float64 { return float64(s.last - s.skip) }

func (s stream) received(sub inbox) lab.Samples {
	return sub(s.Topic).Where(func(sample lab.Sample) bool { return sample.Seq > s.skip })
}

func (s stream) complete(sub inbox) bool {
	got := s.received(sub)
	return len(got) > 0 && got[len(got)-1].Seq == s.last
}
