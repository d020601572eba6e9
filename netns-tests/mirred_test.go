package netnstests

import (
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// withoutBPF is a wrapper under which no BPF program can be loaded.
var withoutBPF = []string{"setpriv", "--bounding-set=-bpf,-perfmon,-sys_admin", "--pdeathsig=keep"}

func TestAutoDoesTheMainJobWithoutBPF(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		before := hostState(n.Robot)
		shaperd := n.Robot.NewDaemon("--interface", lab.Uplink, "--mtu", "1280")
		shaperd.Wrapper = withoutBPF
		shaperd.Start()
		if l := shaperd.Status().Links[0]; l.Hook != "mirred" || l.Gate != "userspace" {
			t.Fatalf("want the mirred hook, and the gate in userspace: %+v", l)
		}
		scans := lab.Topic{Name: "rt/scan", Size: 20_000, Hz: 50, Reliable: true, KeepAll: true}
		pub, sub := n.Robot.Publisher(stack, scans), n.Base.Subscriber(stack, scans)
		lab.Connect(pub, sub)
		n.Base.SetLink(lab.Link{Loss: 0.05, DropFragments: true})
		pub.Write(scans, 40)
		sub.Expect(scans, 40, patience)
		if shaperd.Topic(scans).RepairPackets == 0 {
			t.Error("nothing was repaired")
		}
		expectNoFragments(t, n.Robot)

		n.Base.SetLink(lab.Link{})
		shaperd.CLI("poll", "set", scans.Name, "3")
		pub.Write(scans, 10)
		sub.Await(scans, 43, patience)
		if got := sub.Settle(scans, quiet); !got.Are(1, 43) {
			t.Errorf("after a poll for 3 the reader has %v, want 1-43", got)
		}
		shaperd.Stop()
		if after := hostState(n.Robot); after != before {
			t.Errorf("the host was\n%s\nand is\n%s", before, after)
		}
	})
}

func TestHookThatCannotBeUsedSaysWhy(t *testing.T) {
	n := lab.Test(t)
	argv := append(withoutBPF[1:], n.ShaperdPath(), "run", "--interface", lab.Uplink, "--hook", "clsact", "--socket", n.Dir+"/control.sock")
	if result := n.Robot.Try(withoutBPF[0], argv...); result.Code != 1 || !strings.Contains(result.Stderr, "CAP_BPF") {
		t.Errorf("want a refusal that names CAP_BPF, got %+v", result)
	}
}
