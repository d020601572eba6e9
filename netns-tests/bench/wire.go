package main

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const fullFrame = 1514

// wireScenarios check what leaves the robot against what was configured.
func wireScenarios() []*scenario {
	largest := atMost(fixed, largestMessage, 1024)
	each := func(rate float64) (targets []target) {
		for _, f := range []figure{packetsFirst, packetsSecond} {
			targets = append(targets, atLeast(fixed, f, 0.97*rate), atMost(fixed, f, 1.03*rate))
		}
		return append(targets, largest)
	}
	keepAll := lab.Images
	keepAll.Reliable, keepAll.KeepAll = true, true
	return []*scenario{
		pace("pace-100k", 100e3), pace("pace-5m", 5e6), pace("pace-50m", 50e6), pace("pace-500m", 500e6),
		tokens("tokens", "destination", each(1000)), tokens("tokens-shared", "shared", each(500)),
		gate("gate", "best-effort", lab.Images), gate("gate-reliable", "reliable KEEP_ALL", keepAll),
	}
}

func pace(name string, rate int64) *scenario {
	// Thirty samples a second or more, at one and a half times the rate.
	offered := 1.5 * float64(rate) / 8
	topic := lab.Topic{Name: "rt/bulk", Size: int(min(max(offered/30, 3000), 300_000))}
	topic.Hz = offered / float64(topic.Size)
	return &scenario{
		name: name, about: fmt.Sprintf("a shaper at %g Mbit/s, offered half as much again", float64(rate)/1e6),
		stacks: cycloneOnly, modes: []mode{fixed}, duration: 4 * time.Second, alone: true,
		targets: []target{under(fixed, rateError, 1), atMost(fixed, burst, max(float64(rate)/8/500, 2*fullFrame))},
		measure: func(t *trial) {
			t.shape(rate)
			pub, _ := t.connect(0, 0, topic)
			pub.Write(topic, lab.Forever)
			time.Sleep(time.Second)
			capture := t.Robot.CaptureHeaders()
			time.Sleep(t.duration)
			capture.Stop()
			pub.Kill()
			sent := slices.DeleteFunc(capture.Packets(), func(p lab.Packet) bool { return p.Src.Addr() != t.Robot.Addr })
			if len(sent) < 10 {
				t.Fatalf("only %d packets left the robot", len(sent))
			}
			measured := packetRate(sent)
			// Drained at the nominal rate, a rate error would pile up as a burst.
			levels := bucketLevels(sent, max(measured, float64(rate)))
			t.figures[rateError] = 100 * math.Abs(measured/float64(rate)-1)
			t.figures[burst], t.figures[burst99] = levels[len(levels)-1], levels[len(levels)*99/100]
		},
	}
}

// packetRate returns bit/s as the least-squares slope of bytes against time,
// which the packets at either end of a short capture hardly move.
func packetRate(packets []lab.Packet) float64 {
	var bits, sumT, sumB, sumTT, sumTB float64
	for _, p := range packets {
		at := p.Time.Sub(packets[0].Time).Seconds()
		bits += 8 * float64(p.WireBytes)
		sumT, sumB, sumTT, sumTB = sumT+at, sumB+bits, sumTT+at*at, sumTB+at*bits
	}
	n := float64(len(packets))
	return (n*sumTB - sumT*sumB) / (n*sumTT - sumT*sumT)
}

// bucketLevels returns, sorted, how many bytes a queue that drains at rate
// bit/s would hold after each packet.
func bucketLevels(packets []lab.Packet, rate float64) []float64 {
	levels := make([]float64, len(packets))
	level, previous := 0.0, packets[0].Time
	for i, p := range packets {
		level = max(0, level-p.Time.Sub(previous).Seconds()*rate/8) + float64(p.WireBytes)
		levels[i], previous = level, p.Time
	}
	slices.Sort(levels)
	return levels
}

func tokens(name, scope string, targets []target) *scenario {
	topic := lab.Topic{Name: "rt/bulk", Size: 20_000, Hz: 75}
	return &scenario{
		name: name, about: "10 tokens of 1024 bytes each 10 ms with scope " + scope + ", and two subscribers",
		stacks: lab.Stacks, modes: []mode{fixed}, duration: 4 * time.Second, alone: true, targets: targets,
		measure: func(t *trial) {
			laptop := t.AddHost("laptop")
			t.shapeBy(fmt.Sprintf(`
controllers:
  paced: {scope: %s, max_tokens: 10, tokens_added_per_period: 10, period: 10ms, bytes_per_token: 1024}
topics: [{match: /bulk, controller: paced}]
`, scope))
			// Unicast peers keep Cyclone from serving both with one multicast.
			hosts, topics := []netip.Addr{t.Robot.Addr, t.Base.Addr, laptop.Addr}, []lab.Topic{topic}
			pub := t.Robot.Peer(lab.Node{Stack: t.stack, Peers: hosts, Pub: topics})
			reader := lab.Node{Stack: t.stack, Peers: hosts, Sub: topics}
			lab.Connect(pub, t.Base.Peer(reader), laptop.Peer(reader))
			capture := t.Robot.Capture()
			pub.Write(topic, lab.Forever)
			from := time.Now().Add(time.Second)
			time.Sleep(time.Second + t.duration)

			counts, largest := map[netip.Addr]float64{}, 0
			for _, p := range capture.Packets() {
				if at := p.Time.Sub(from); 0 <= at && at < t.duration && len(p.UserData()) > 0 {
					counts[p.Dst.Addr()]++
					largest = max(largest, len(p.Payload))
				}
			}
			t.figures[packetsFirst] = counts[t.Base.Addr] / t.duration.Seconds()
			t.figures[packetsSecond] = counts[laptop.Addr] / t.duration.Seconds()
			t.figures[largestMessage] = float64(largest)
		},
	}
}

func gate(name, qos string, topic lab.Topic) *scenario {
	return &scenario{
		name: name, about: qos + " 300 kB images at 30 Hz on a polled topic that nobody polls",
		stacks: lab.Stacks, modes: []mode{fixed, noGate}, duration: 4 * time.Second, alone: true,
		targets: []target{
			atMost(fixed, images, 0), under(fixed, linkShare, 1), atLeast(fixed, cameraHz, 30), under(fixed, longestWrite, 1000/topic.Hz),
			atLeast(fixed, kernelShare, 90), atLeast(fixed, kernelShare, 99).asAim(),
		},
		measure: func(t *trial) {
			t.shapeBy("topics: [{match: /camera/*, polled: true}]\n")
			pub, sub := t.Robot.Publisher(t.stack, topic), t.Base.Subscriber(t.stack, topic)
			lab.Match(pub, sub)
			// This hook comes before shaperd's, and sees whole frames as the gate does.
			t.Robot.Run("nft", `table netdev offered {
				counter frames { }
				chain out { type filter hook egress device eth0 priority 0; counter name frames; }
			}`)
			wire, stopWatch := t.Robot.Wire(), t.watchDaemon()
			pub.Write(topic, t.stream(topic).last)
			time.Sleep(t.duration + 100*time.Millisecond)
			stopWatch()
			pub.Stop(topic)
			writes := pub.Writes(topic)
			_, frames := t.Robot.Counter("offered", "frames")
			sent := float64(t.Robot.Wire().Since(wire).SentBytes)
			offered := max(1, float64(frames)-sent) // shaperd's output passes the hook too
			t.figures[images] = float64(len(sub.Samples(topic)))
			t.figures[cameraHz] = float64(len(writes)) / t.duration.Seconds()
			t.figures[longestWrite] = milliseconds(writes.Longest())
			t.figures[linkShare] = 100 * sent / offered
			t.figures[kernelShare] = 100 * float64(t.daemon.Status().Kernel.DroppedBytes) / offered
		},
	}
}
