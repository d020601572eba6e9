package netnstests

import (
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestBurstOnAnIdleLinkArrivesWhole(t *testing.T) {
	t.Parallel()
	for name, reliable := range reliabilities {
		t.Run(name, func(t *testing.T) {
			setups := []setup{plainDDS(5e6), autoRate(5e6), givenRate(5e6)}
			eachSetup(t, setups, func(_ *testing.T, n *lab.Network, stack lab.Stack, _ *lab.Daemon) {
				markers := lab.Topic{Name: "rt/markers", Size: 6000, Reliable: reliable, Depth: 10}
				pub, sub := n.Robot.Publisher(stack, markers), n.Base.Subscriber(stack, markers)
				lab.Connect(pub, sub)
				pub.Write(markers, 40)
				sub.Expect(markers, 40, patience)
			})
		})
	}
}

// callBesideABusyCaller overloads the link to a client that calls seldom, since
// every reply goes to every client.
func callBesideABusyCaller(t *testing.T, n *lab.Network, stack lab.Stack, _ *lab.Daemon) {
	service := lab.NewService("plan", 100, 20_000)
	server := n.Robot.Server(stack, service)
	busy, seldom := n.Robot.Client(stack, service, 50), n.Base.Client(stack, service, 5)
	lab.ConnectService(server, busy, seldom)
	busy.Call(100)
	seldom.Call(10)
	if got := seldom.AwaitAnswers(10, patience); !got.Are(1, 10) {
		t.Errorf("of 10 calls over the link, %v were answered", got)
	}
	if got := busy.AwaitAnswers(100, patience); !got.Are(1, 100) {
		t.Errorf("of 100 calls on the robot, %v were answered", got)
	}
}

func TestEveryCallIsAnsweredBesideABusyCaller(t *testing.T) {
	eachSetup(t, []setup{autoRate(5e6), givenRate(5e6)}, callBesideABusyCaller)
	// Plain Cyclone DDS loses replies here: it sends them by multicast, which the link does not push back on.
	t.Run("plain/fastdds", func(t *testing.T) {
		n := lab.Test(t)
		callBesideABusyCaller(t, n, lab.FastDDS, plainDDS(5e6).start(n))
	})
}
