package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// The figures of the scenarios beside other traffic.
const (
	tcpShare    figure = "TCP's share of the link"
	laterImages figure = "images written after 5 s and delivered"
	shareSpread figure = "most images of a robot ÷ fewest"
)

// neighbourScenarios put the automatic rate beside other traffic, and behind
// bottlenecks that show no delay.
func neighbourScenarios() []*scenario {
	const rate = 20e6
	modem := radio.Uplink(radio.Config{Rate: rate, Delay: 20 * time.Millisecond})
	narrowDown := modem
	narrowDown.Down.Rate = 10e6
	light, heavy := radio.Load{Size: 25_000, Hz: 30, Depth: 1}, radio.Load{Size: 100_000, Hz: 30, Depth: 1}

	noHarm := []target{atLeast(auto, images, 0.98).times(images, stock), atMost(auto, imageStale95, 1.2).times(imageStale95, stock)}
	shared := []target{atLeast(auto, linkUse, 0.4), atLeast(auto, tcpShare, 0.25)}
	found := []target{atLeast(auto, laterImages, 0.85).times(laterImages, fixed)}

	upload := func(congestion string) func(*trial) {
		return func(t *trial) {
			arrived, start := t.Robot.Transfer(t.Base, congestion), time.Now()
			t.atEnd = func() { t.figures[tcpShare] = megabits(float64(arrived()), time.Since(start)) * 1e6 / rate }
		}
	}
	wifi := func(t *trial) {
		t.Robot.Sh(lab.TBF(lab.Uplink, rate, 200*time.Millisecond))
		upload("cubic")(t)
	}
	download := func(t *trial) { t.Base.Transfer(t.Robot, "cubic") }
	inbound := func(t *trial) {
		topic := lab.Topic{Name: "rt/map", Size: 60_000, Hz: 30}
		pub := t.Base.Publisher(t.stack, topic)
		lab.Connect(pub, t.Robot.Subscriber(t.stack, topic))
		pub.Write(topic, lab.Forever)
	}
	multicast := func(t *trial) {
		reader := lab.Node{Stack: t.stack, Multicast: true, Sub: []lab.Topic{asTopic(lab.Images.Name, light), asTopic(lab.Odometry.Name, radio.Odometry)}}
		t.Base.Peer(reader)
		time.Sleep(time.Second) // for it to be matched
		t.Base.QueueMulticastApart(3e6)
	}
	near := func(up radio.Config) radio.Link { up.Delay = time.Millisecond; return radio.Uplink(up) }

	var list []*scenario
	add := func(name, about string, link radio.Link, camera radio.Load, targets []target, around surroundings) {
		s := onRadio(name, link, camera, targets...)
		s.about, s.modes, s.duration = about+"; "+describeCamera(camera), []mode{stock, fixed, auto}, 15*time.Second
		s.measure = func(t *trial) { t.surroundings = around; t.film(link, camera) }
		list = append(list, s)
	}
	const onModem = "20 Mbit/s, 20 ms, "
	add("upload", onModem+"a CUBIC upload", modem, light, noHarm, surroundings{begin: upload("cubic")})
	add("upload-bbr", onModem+"a BBR upload", modem, light, noHarm, surroundings{begin: upload("bbr")})
	add("upload-wifi", "20 Mbit/s queued on the robot, a CUBIC upload", near(radio.Config{}), light, noHarm, surroundings{begin: wifi, rate: rate})
	add("download", onModem+"a download that fills 10 Mbit/s", narrowDown, light, noHarm, surroundings{begin: download})
	add("inbound", onModem+"14 Mbit/s of DDS coming down 10", narrowDown, light, noHarm, surroundings{begin: inbound})
	add("upload-overload", onModem+"a CUBIC upload", modem, heavy, shared, surroundings{begin: upload("cubic")})
	add("upload-bbr-overload", onModem+"a BBR upload", modem, heavy, shared, surroundings{begin: upload("bbr")})
	add("shallow", "100 Mbit/s behind a 64 kB buffer", near(radio.Config{Rate: 100e6, Buffer: 64_000}), radio.Load{Size: 197_000, Hz: 15, Depth: 1}, found, surroundings{})
	add("policer", "a 10 Mbit/s policer", near(radio.Config{Policer: radio.Policer{Rate: 10e6, Burst: 50_000}}), heavy, found, surroundings{})
	add("fair-queue", "10 Mbit/s, in which each flow has a queue", near(radio.Config{}), heavy, found, surroundings{begin: func(t *trial) { t.Base.QueueFairly(10e6) }, rate: 10e6})
	add("multicast-queue", "two readers, and multicast queued apart at 3 Mbit/s", near(radio.Config{}), light, found, surroundings{begin: multicast, rate: 3e6, multicast: true})
	return append(list, &scenario{
		name: "three-robots", about: onModem + "shared by three robots that start a second apart; " + describeCamera(heavy),
		stacks: lab.Stacks, modes: []mode{auto}, duration: 15 * time.Second, targets: []target{atMost(auto, shareSpread, 1.2)},
		measure: func(t *trial) { t.fleet(modem, heavy) },
	})
}

// surroundings is what a crossing has besides its radio.
type surroundings struct {
	begin     func(*trial) // just before the first sample
	atEnd     func()
	rate      int64 // of a bottleneck that is not the radio
	multicast bool  // the reader asks for a group
}

func (t *trial) fleet(link radio.Link, camera radio.Load) {
	t.Base.AddRadio(t.options.seed).Set(link)
	var pubs, subs []*lab.Peer
	topic := asTopic(lab.Images.Name, camera)
	for i := range 3 {
		robot := t.AddHost(fmt.Sprint("robot", i))
		robot.Shaperd()
		pubs = append(pubs, robot.Peer(lab.Node{Stack: t.stack, Domain: i, Pub: []lab.Topic{topic}}))
		subs = append(subs, t.Base.Peer(lab.Node{Stack: t.stack, Domain: i, Sub: []lab.Topic{topic}}))
		lab.Connect(pubs[i], subs[i])
	}
	for _, pub := range pubs {
		pub.Write(topic, lab.Forever)
		time.Sleep(time.Second)
	}
	time.Sleep(settling)
	start := lab.Now()
	time.Sleep(t.duration)
	var counts []float64
	for _, sub := range subs {
		got := sub.Samples(topic).Between(start, start+t.duration)
		counts = append(counts, float64(len(got)))
		t.figures[linkUse] += megabits(float64(got.Bytes()), t.duration) * 1e6 / float64(link.Up.Rate)
	}
	t.figures[shareSpread] = slices.Max(counts) / max(slices.Min(counts), 1)
}
