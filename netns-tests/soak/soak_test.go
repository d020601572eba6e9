// Package soak is the long test behind scripts/soak.
package soak

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

var duration = flag.Duration("duration", 0, "how long to soak: 8m or more")

const (
	// The daemon remembers an idle topic for two minutes, so it grows for that
	// long. The first quarter of a run is not judged.
	shortest = 8 * time.Minute
	patience = 30 * time.Second
	readings = 60

	config = `
interfaces: [{name: eth0, mtu: 1280}]
poll: {listen: '192.0.2.1:7399'}
metrics: {listen: '` + metricsAddress + `'}
`
)

func TestSoak(t *testing.T) {
	if *duration == 0 {
		t.Skip("run scripts/soak")
	}
	if *duration < shortest {
		t.Fatalf("soak for %v or more: growth cannot be told from warming up in %v", shortest, *duration)
	}
	n := lab.Test(t)
	hosts := []*lab.Host{n.Base, n.AddHost("laptop")}
	shaperd := n.Robot.ShaperdConfig(config)
	steady := lab.Topic{Name: "rt/steady", Size: 5000, Hz: 20, Reliable: true, KeepAll: true}
	pub, sub := n.Robot.Publisher(lab.Cyclone, steady), n.Base.Subscriber(lab.Cyclone, steady)
	lab.Connect(pub, sub)
	hosts[1].SetLink(lab.Link{Rate: 20e6, Loss: 0.01})
	pub.Write(steady, lab.Forever)

	random := rand.New(rand.NewPCG(6, 4))
	var history []reading
	visits := 0
	for start := time.Now(); time.Since(start) < *duration; visits++ {
		visit(t, n, hosts[visits%2], random, visits)
		if visits%10 == 0 {
			shaperd.CLI("reload")
		}
		if elapsed := time.Since(start); elapsed > time.Duration(len(history))**duration/readings {
			history = append(history, scrape(t, n.Robot))
			t.Logf("%6v %4d visits: %v", elapsed.Round(time.Second), visits+1, history[len(history)-1])
		}
	}

	pub.Stop(steady)
	sub.Expect(steady, len(pub.Writes(steady)), patience)
	shaperd.Stop()
	t.Logf("%d nodes came and went; all %d samples of the steady topic arrived", 2*visits, len(pub.Writes(steady)))
	expectFlat(t, history)
}

// visit starts a pair of nodes on a topic never seen before, and has them leave
// in mid-stream, politely or not.
func visit(t *testing.T, n *lab.Network, host *lab.Host, random *rand.Rand, number int) {
	topic := lab.Topic{
		Name: fmt.Sprint("rt/visit", number), Size: 100 << random.IntN(11), Hz: 10,
		Reliable: random.IntN(2) == 0, Depth: 10,
	}
	pub := n.Robot.Publisher(lab.Stacks[random.IntN(2)], topic)
	sub := host.Subscriber(lab.Stacks[random.IntN(2)], topic)
	lab.Connect(pub, sub)
	pub.Write(topic, lab.Forever)
	if got := sub.Await(topic, 10, patience); len(got) < 10 {
		t.Errorf("%+v: received only %v", topic, got)
	}
	if random.IntN(3) == 0 {
		host.Run(n.ShaperdPath(), "poll", "--robot", "192.0.2.1:7399", "set", topic.Name, "1")
		time.Sleep(300 * time.Millisecond) // for the gate to shut
	}
	for _, node := range []*lab.Peer{sub, pub} {
		if random.IntN(2) == 0 {
			node.Kill()
		} else {
			node.Close()
		}
	}
}
