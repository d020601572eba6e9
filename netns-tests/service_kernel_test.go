package netnstests

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/uplink"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// This is all that depends on the kernel's version, at a load that an emulated
// machine can bear. scripts/try-kernel runs it.
func TestWhatAnOldKernelMustDo(t *testing.T) {
	lab.EachStack(t, tryKernel)
}

// kernelOffers returns the hook that auto should choose, and where the gate should be.
func kernelOffers(t *testing.T, h *lab.Host) (hook, gate string) {
	var hooks []uplink.HookSupport
	h.Do(func() (err error) {
		hooks, err = uplink.Hooks()
		return err
	})
	best := slices.IndexFunc(hooks, func(h uplink.HookSupport) bool { return h.Lacks == nil })
	if t.Logf("hooks: %v", hooks); best < 0 {
		t.Fatal("no hook serves")
	}
	gate = "kernel"
	if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_LOAD, 0, 0); errno == unix.ENOSYS {
		gate = "userspace"
	}
	return cmp.Or(os.Getenv("SHAPERD_HOOK"), hooks[best].Name), gate
}

func tryKernel(t *testing.T, n *lab.Network, stack lab.Stack) {
	hook, gate := kernelOffers(t, n.Robot)
	var major, minor int
	_, err := fmt.Sscanf(n.Robot.Run("uname", "-r"), "%d.%d", &major, &minor)
	must(t, err)
	before := hostState(n.Robot)
	shaperd := serviceDaemon(t, n, "interfaces: [{name: eth0, rate: 8mbit, mtu: 1280}]")
	if major*1000+minor < 5011 { // BPF memory counts as locked
		limit := strings.ReplaceAll(unitSetting(t, "LimitMEMLOCK")[0], "infinity", "unlimited")
		shaperd.Wrapper = append([]string{"prlimit", "--memlock=" + limit}, shaperd.Wrapper...)
	}
	shaperd.Start()
	if l := shaperd.Status().Links[0]; l.Hook != hook || l.Gate != gate {
		t.Fatalf("want the %s hook and the gate in %s: %+v", hook, gate, l)
	}
	images := lab.Topic{Name: "rt/image", Size: 50_000, Hz: 5, Reliable: true, Depth: 2}
	pub, sub := n.Robot.Publisher(stack, images), n.Base.Subscriber(stack, images)
	lab.Connect(pub, sub)
	pub.Write(images, lab.Forever)
	// lab.Link needs the egress hook of Linux 5.16, so the base itself loses packets.
	n.Base.Sh(`nft -f - <<'END'
table netdev loss {
	chain in {
		type filter hook ingress device eth0 priority 0
		ip frag-off & 0x3fff != 0 drop
		meta protocol ip numgen random mod 100 < 5 drop
	}
}
END`)
	expectNewer(n, pub, sub, images, "over a link that drops fragments")
	if shaperd.Topic(images).RepairPackets == 0 {
		t.Error("nothing was repaired")
	}

	n.Base.Sh("nft delete table netdev loss")
	shaperd.CLI("poll", "set", images.Name, "0")
	n.Eventually(patience, "the gate to drop images", func() bool {
		return shaperd.Topic(images).Drops.Unpolled > 3 && (gate != "kernel" || shaperd.Status().Kernel.DroppedBytes > 3*uint64(images.Size))
	})
	shaperd.CLI("poll", "restore", images.Name)
	expectNewer(n, pub, sub, images, "after polling")

	shaperd.Signal(syscall.SIGSTOP)
	expectNewer(n, pub, sub, images, "during a freeze")
	shaperd.Signal(syscall.SIGCONT)
	sent := shaperd.Topic(images).SentSamples
	n.Eventually(patience, "shaping to resume", func() bool { return shaperd.Topic(images).SentSamples > sent+1 })

	shaperd.Kill()
	expectNewer(n, pub, sub, images, "after a kill")
	shaperd.CLI("clean", "--interface", lab.Uplink)
	if after := hostState(n.Robot); after != before {
		t.Errorf("the host was\n%s\nand after clean is\n%s", before, after)
	}
}
