package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

var radioModes = []mode{stock, tbf, tuned, bridge, auto}

// radioScenarios run on the lab's radio, which has delay and a hidden buffer.
func radioScenarios() []*scenario {
	level := []target{
		atLeast(auto, images, 1).times(images, bridge),
		atMost(auto, imageStale95, 1).times(imageStale95, bridge),
	}
	nearTCP := []target{
		atLeast(auto, images, 0.85).times(images, bridge),
		under(auto, odometryStale95, 1).times(odometryStale95, bridge),
	}
	targets := map[string][]target{
		"lossy-be":       {atLeast(auto, images, 0.8).times(imagesDue, auto)},
		"lossy-overload": nearTCP,
		"far-lossy":      level,
		"bursty":         level,
		"satellite":      level,
	}
	var list []*scenario
	for _, s := range radio.Scenarios() {
		list = append(list, onRadio(s.Name, s.Link, s.Camera, targets[s.Name]...))
	}
	lossy := func(rate int64, delay time.Duration, loss float64) radio.Link {
		return radio.Uplink(radio.Config{Rate: rate, Delay: delay, Loss: loss})
	}
	const near, middling = 3 * time.Millisecond, 10 * time.Millisecond
	return append(list,
		onRadio("lossy-vga", lossy(40e6, near, 0.01), radio.Load{Size: 921_600, Hz: 10, Reliable: true, Depth: 5},
			append(nearTCP, atLeast(auto, images, 1).times(images, stock))...),
		onRadio("lossy-be-roomy", lossy(75e6, near, 0.01), radio.Load{Size: 300_000, Hz: 10, Depth: 1},
			atLeast(auto, images, 0.95).times(imagesDue, auto)),
		onRadio("lossy-odometry", lossy(50e6, middling, 0.05), radio.Load{},
			under(auto, odometryStale99, milliseconds(3*2*middling)+40)),
		burstScenario(lossy(50e6, near, 0.05)),
		onTrace("lte", radio.Load{Size: 40_000, Hz: 30, Depth: 1},
			atLeast(auto, linkUse, 0.85).times(linkUse, bridge),
			under(auto, imageStale50, 1).times(imageStale50, bridge),
			under(auto, imageStale95, 1).times(imageStale95, bridge),
			atMost(auto, odometryStale95, 0.333).times(odometryStale95, bridge).asAim()),
		onTrace("lte-light", radio.Load{Size: 20_000, Hz: 10, Depth: 1},
			atLeast(auto, images, 0.98).times(images, stock),
			atMost(auto, imageStale95, 1.2).times(imageStale95, stock)),
	)
}

// onRadio is odometry on a link, beside a camera unless that is zero.
func onRadio(name string, link radio.Link, camera radio.Load, targets ...target) *scenario {
	return &scenario{
		name: name, about: describeLink(link.Up) + "; " + describeCamera(camera),
		stacks: lab.Stacks, modes: radioModes, duration: 30 * time.Second, targets: targets,
		measure: func(t *trial) { t.film(link, camera) },
	}
}

// onTrace is onRadio for the trace that the options give.
func onTrace(name string, camera radio.Load, targets ...target) *scenario {
	s := onRadio(name, radio.Link{}, camera, targets...)
	s.about = "an LTE trace, 20 ms; " + describeCamera(camera)
	s.measure = func(t *trial) {
		trace := cmp.Or(t.options.trace, radio.LTE(t.options.seed, 6e6, 30*time.Second))
		t.film(radio.Cellular(trace.From(t.options.traceFrom)), camera)
	}
	return s
}

func burstScenario(link radio.Link) *scenario {
	const count = 100
	topic := lab.Topic{Name: "rt/burst", Size: 3000, Reliable: true, KeepAll: true}
	return &scenario{
		name: "lossy-burst", about: describeLink(link.Up) + "; 100 × 3 kB at once, KEEP_ALL, Fast DDS to Cyclone",
		stacks: []lab.Stack{lab.FastDDS}, modes: radioModes, duration: 15 * time.Second,
		targets: []target{atMost(auto, completion, 3)},
		measure: func(t *trial) {
			c := t.cross(link, lab.Cyclone, topic)
			c.write(topic, count)
			lab.Within(t.duration, func() bool { return len(c.samples(topic)) >= count })
			got := c.samples(topic)
			t.figures[samplesDelivered] = float64(len(got))
			if got.Are(1, count) {
				t.figures[completion] = (got[count-1].At - c.start).Seconds()
			}
			c.count()
		},
	}
}

// film measures from the first sample in every mode, so finding the rate counts.
func (t *trial) film(link radio.Link, camera radio.Load) {
	pictures, poses := asTopic(lab.Images.Name, camera), asTopic(lab.Odometry.Name, radio.Odometry)
	topics := []lab.Topic{pictures, poses}
	if camera == (radio.Load{}) {
		topics = topics[1:]
	}
	due := func(topic lab.Topic) int { return int(topic.Hz * t.duration.Seconds()) }
	c := t.cross(link, t.stack, topics...)
	stopWatch := t.watchDaemon()
	for _, topic := range topics {
		c.write(topic, due(topic))
	}
	time.Sleep(t.duration)
	stopWatch()
	c.count()
	drained := time.Now().Add(2 * time.Second)
	for _, topic := range topics {
		lab.Within(time.Until(drained), func() bool {
			got := c.samples(topic)
			return len(got) > 0 && got[len(got)-1].Seq == due(topic)
		})
	}

	staleness := func(topic lab.Topic, p50, p95, p99 figure) {
		ages := radio.Staleness(c.deliveries(topic), 0, t.duration)
		for f, percent := range map[figure]float64{p50: 50, p95: 95, p99: 99} {
			t.figures[f] = milliseconds(ages.Percentile(percent))
		}
	}
	staleness(poses, odometryStale50, odometryStale95, odometryStale99)
	t.figures[odometryShare] = 100 * float64(len(c.samples(poses))) / float64(due(poses))
	if len(topics) > 1 {
		staleness(pictures, imageStale50, imageStale95, imageStale99)
		t.figures[images], t.figures[imagesDue] = float64(len(c.samples(pictures))), float64(due(pictures))
		if slices.ContainsFunc(t.scenario.targets, func(g target) bool { return g.figure == laterImages }) {
			t.figures[laterImages] = float64(len(c.samples(pictures).Where(func(s lab.Sample) bool { return s.Stamp()-c.start > 5*time.Second })))
		}
		t.figures[linkUse] = radio.Use(c.deliveries(pictures), link.Up, 0, t.duration)
	}
}

func asTopic(name string, load radio.Load) lab.Topic {
	return lab.Topic{Name: name, Size: load.Size, Hz: load.Hz, Reliable: load.Reliable, Depth: load.Depth}
}

func describeLink(up radio.Config) string {
	text := fmt.Sprintf("%g Mbit/s, %g ms", float64(up.Rate)/1e6, milliseconds(up.Delay))
	if up.Loss > 0 {
		text += fmt.Sprintf(", %g%% loss", 100*up.Loss)
	}
	if up.LossRun > 0 {
		text += fmt.Sprintf(" in runs of %g", up.LossRun)
	}
	return text
}

func describeCamera(c radio.Load) string {
	switch {
	case c == radio.Load{}:
		return "odometry alone"
	case c.Reliable:
		return fmt.Sprintf("reliable %d kB at %g Hz, depth %d", c.Size/1000, c.Hz, c.Depth)
	}
	return fmt.Sprintf("%d kB at %g Hz", c.Size/1000, c.Hz)
}
