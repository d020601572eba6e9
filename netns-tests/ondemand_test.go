package netnstests

import (
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// userPackets counts the captured packets that carry application data.
func userPackets(capture *lab.Capture) (count int) {
	for _, p := range capture.Packets() {
		if len(p.UserData()) > 0 {
			count++
		}
	}
	return count
}

func TestTriggerSendsWhatItsTokensPayFor(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		const open = "interfaces: [{name: eth0, rate: 47.5mbit}]\n"
		// One sample fits a token, and two do not.
		logs := lab.Topic{Name: "rt/log", Size: 800, Hz: 200, Reliable: true, KeepAll: true}
		shaperd := n.Robot.ShaperdConfig(open)
		pub, sub := n.Robot.Publisher(stack, logs), n.Base.Subscriber(stack, logs)
		lab.Connect(pub, sub)
		if !pub.Acked(logs, patience) {
			t.Fatal("the warm-up was not acknowledged")
		}
		shaperd.WriteConfig(open + `
controllers:
  manual: {period: infinite, max_tokens: 3, tokens_added_per_period: 3, tokens_leaked_per_period: unlimited, bytes_per_token: 1024}
topics: [{match: /log, controller: manual}]
`)
		shaperd.CLI("reload")

		capture := n.Robot.Capture()
		pub.Write(logs, 8)
		pub.Finish(logs, patience)
		if got, packets := sub.Settle(logs, quiet), userPackets(capture); len(got) > 0 || packets > 0 {
			t.Fatalf("before any trigger: samples %v, in %d packets", got, packets)
		}
		delivered := 0
		for _, want := range []int{3, 6, 8} {
			capture := n.Robot.Capture()
			shaperd.CLI("trigger", "manual")
			sub.Await(logs, want, patience)
			if got := sub.Settle(logs, quiet); !got.Are(1, want) {
				t.Fatalf("received %v, want 1-%d", got, want)
			}
			if packets := userPackets(capture); packets != want-delivered {
				t.Errorf("a trigger sent %d data packets, want %d", packets, want-delivered)
			}
			delivered = want
		}
	})
}

func TestBuiltinOnDemandSendsAllThatIsQueued(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		tiles := lab.Topic{Name: "rt/tile", Size: 20_000, Hz: 100, Reliable: true, KeepAll: true, TransientLocal: true}
		shaperd := n.Robot.ShaperdConfig(closedConfig)
		capture := n.Robot.Capture()
		// By default a KEEP_ALL writer of Cyclone DDS may block at 30 kB that are not acknowledged.
		const roomy = "<Internal><Watermarks><WhcHighInit>500kB</WhcHighInit><WhcAdaptive>false</WhcAdaptive></Watermarks></Internal>"
		pub, sub := n.Robot.Peer(lab.Node{Stack: stack, Pub: []lab.Topic{tiles}, CycloneXML: roomy}), n.Base.Subscriber(stack, tiles)
		lab.Match(pub, sub)
		for _, want := range []int{4, 8} {
			pub.Write(tiles, 4)
			n.Eventually(patience, "four samples to be queued", func() bool { return shaperd.Topic(tiles).QueuedSamples >= 4 })
			if got := sub.Settle(tiles, quiet); !got.Are(1, want-4) {
				t.Fatalf("received %v before the trigger for %d-%d", got, want-3, want)
			}
			if want == 4 && userPackets(capture) > 0 {
				t.Fatal("user data left before the first trigger")
			}
			shaperd.CLI("trigger", "on_demand")
			sub.Expect(tiles, want, patience)
		}
	})
}
