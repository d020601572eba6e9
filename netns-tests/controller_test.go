package netnstests

import (
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// connectThen matches nodes under no rules, and then reloads the config.
func connectThen(shaperd *lab.Daemon, config string, pub *lab.Peer, subs ...*lab.Peer) {
	lab.Connect(pub, subs...)
	shaperd.WriteConfig(config)
	shaperd.CLI("reload")
}

const plainConfig = "interfaces: [{name: eth0, rate: 47.5mbit}]\n"

func TestClosedControllerBreaksNoMatch(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		// The writer keeps only the last, so the others exist only in shaperd.
		logs := lab.Topic{Name: "rt/log", Size: 3000, Hz: 0.5, Reliable: true}
		viewed := logs
		viewed.KeepAll = true
		shaperd := n.Robot.ShaperdConfig(plainConfig)
		pub, sub := n.Robot.Publisher(stack, logs, lab.Odometry), n.Base.Subscriber(stack, viewed, lab.Odometry)
		connectThen(shaperd, plainConfig+"topics: [{match: /log, controller: on_demand}]", pub, sub)
		pub.Write(logs, 31)
		pub.Write(lab.Odometry, lab.Forever)
		pub.Finish(logs, 2*time.Minute)
		if got := sub.Settle(logs, quiet); len(got) > 0 {
			t.Fatalf("received %v through a closed controller", got)
		}
		if got := sub.Samples(lab.Odometry); len(got) < 2000 {
			t.Errorf("a minute of odometry is %v", got)
		}
		shaperd.CLI("trigger", "on_demand")
		sub.Expect(logs, 31, patience)
		for _, peer := range []*lab.Peer{pub, sub} {
			if now, lost := peer.Matched(logs); now != 1 || lost != 0 {
				t.Errorf("%d matched, %d lost", now, lost)
			}
		}
	})
}

func TestSmallSamplesShareAToken(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		events := lab.Topic{Name: "rt/event", Size: 50, Hz: 500, KeepAll: true}
		shaperd := n.Robot.ShaperdConfig(plainConfig)
		pub, sub := n.Robot.Publisher(stack, events), n.Base.Subscriber(stack, events)
		connectThen(shaperd, plainConfig+`
controllers: {one: {period: infinite, max_tokens: 1, tokens_added_per_period: 1, bytes_per_token: 1024}}
topics: [{match: rt/event, controller: one}]`, pub, sub)
		capture := n.Robot.Capture()
		pub.Write(events, 10)
		n.Eventually(patience, "ten to be queued", func() bool { return shaperd.Topic(events).QueuedSamples == 10 })
		shaperd.CLI("trigger", "one")
		sub.Expect(events, 10, patience)
		if packets := userPackets(capture); packets != 1 {
			t.Errorf("%d packets, want 1", packets)
		}
	})
}

func TestScopeDecidesWhoPaysForAPacket(t *testing.T) {
	t.Parallel()
	for scope, want := range map[string]int{"destination": 20, "shared": 10} {
		t.Run(scope, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				scans := lab.Topic{Name: "rt/scan", Size: 20_000}
				laptop := n.AddHost("laptop")
				shaperd := n.Robot.ShaperdConfig(plainConfig)
				pub := n.Robot.Peer(lab.Node{Stack: stack, Pub: []lab.Topic{scans}, Peers: []netip.Addr{n.Base.Addr, laptop.Addr}})
				reader := lab.Node{Stack: stack, Sub: []lab.Topic{scans}, Peers: []netip.Addr{n.Robot.Addr}}
				connectThen(shaperd, plainConfig+`
controllers: {ten: {scope: `+scope+`, period: infinite, max_tokens: 10, tokens_added_per_period: 10, bytes_per_token: 1024}}
destinations: [{match: 192.0.2.0/24, controller: ten}]`, pub, n.Base.Peer(reader), laptop.Peer(reader))
				capture := n.Robot.Capture()
				pub.Write(scans, 1)
				n.Eventually(patience, "both copies to be queued", func() bool { return shaperd.Topic(scans).QueuedSamples == 2 })
				time.Sleep(quiet / 2) // for their last fragments
				shaperd.CLI("trigger", "ten")
				time.Sleep(quiet)
				got := map[netip.Addr]int{}
				for _, p := range capture.Packets() {
					if len(p.UserData()) > 0 {
						if got[p.Dst.Addr()]++; len(p.Payload) > 1024 {
							t.Errorf("a message of %d bytes", len(p.Payload))
						}
					}
				}
				if a, b := got[n.Base.Addr], got[laptop.Addr]; a+b != want || scope == "destination" && a != b {
					t.Errorf("one trigger sent %v, want %d in all", got, want)
				}
			})
		})
	}
}

func TestChangesAtRunTimeLoseNothing(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		// Best effort, so that no writer makes up for a loss.
		scans := lab.Topic{Name: "rt/scan", Size: 5000, Hz: 100, KeepAll: true}
		held := plainConfig + "controllers: {gate: {period: infinite}}\ntopics: [{match: /scan, controller: gate}]"
		shaperd := n.Robot.ShaperdConfig(plainConfig)
		pub, sub := n.Robot.Publisher(stack, scans), n.Base.Subscriber(stack, scans)
		connectThen(shaperd, held, pub, sub)
		queue := func() {
			pub.Write(scans, 5)
			n.Eventually(patience, "five to be queued", func() bool { return shaperd.Topic(scans).QueuedSamples == 5 })
		}

		queue()
		shaperd.WriteConfig(plainConfig + "topicz: []")
		if r := shaperd.TryCLI("reload"); r.Code != 1 || len(sub.Settle(scans, quiet/2)) > 0 {
			t.Fatalf("a bad file gave %+v, and let %v through", r, sub.Samples(scans))
		}
		shaperd.CLI("controller", "set", "gate", "period=10ms")
		sub.Expect(scans, 5, patience)

		shaperd.WriteConfig(held)
		shaperd.CLI("reload")
		queue()
		shaperd.WriteConfig("interfaces: [{name: eth0, rate: 5mbit, mtu: 1000}]")
		shaperd.Signal(syscall.SIGHUP)
		sub.Expect(scans, 10, patience)
	})
}

func TestSlowDestinationDelaysNoOther(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		scans := lab.Topic{Name: "rt/scan", Size: 20_000, Hz: 20, KeepAll: true}
		laptop := n.AddHost("laptop")
		shaperd := n.Robot.ShaperdConfig(plainConfig)
		pub := n.Robot.Peer(lab.Node{Stack: stack, Pub: []lab.Topic{scans}, Peers: []netip.Addr{n.Base.Addr, laptop.Addr}})
		reader := lab.Node{Stack: stack, Sub: []lab.Topic{scans}, Peers: []netip.Addr{n.Robot.Addr}}
		fast, slow := n.Base.Peer(reader), laptop.Peer(reader)
		connectThen(shaperd, plainConfig+"destinations: [{match: "+laptop.Addr.String()+", rate: 500kbit}]", pub, fast, slow)
		pub.Write(scans, 30)
		fast.Expect(scans, 30, patience)
		if got := awaitLast(n, slow, scans, 30); !skipsAhead(got) {
			t.Errorf("the slow subscriber got %v", got)
		}
	})
}
