package netnstests

import (
	"fmt"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// This is all that depends on the kernel's version, at a load that an emulated
// machine can bear. scripts/try-kernel runs it.
func TestWhatAnOldKernelMustDo(t *testing.T) {
	n := lab.Test(t)
	var major, minor int
	_, err := fmt.Sscanf(n.Robot.Run("uname", "-r"), "%d.%d", &major, &minor)
	must(t, err)
	hook := "tcx"
	if major*1000+minor < 6006 {
		hook = "clsact"
	}
	before := hostState(n.Robot)
	shaperd := serviceDaemon(t, n, "interfaces: [{name: eth0, rate: 8mbit, mtu: 1280}]")
	if major*1000+minor < 5011 { // BPF memory counts as locked
		limit := strings.ReplaceAll(unitSetting(t, "LimitMEMLOCK")[0], "infinity", "unlimited")
		shaperd.Wrapper = append([]string{"prlimit", "--memlock=" + limit}, shaperd.Wrapper...)
	}
	shaperd.Start()
	if l := shaperd.Status().Links[0]; l.Hook != hook || l.Gate != "kernel" {
		t.Fatalf("want the %s hook and the gate in the kernel: %+v", hook, l)
	}
	images := lab.Topic{Name: "rt/image", Size: 50_000, Hz: 5, Reliable: true, Depth: 2}
	pub, sub := n.Robot.Publisher(lab.Cyclone, images), n.Base.Subscriber(lab.Cyclone, images)
	lab.Connect(pub, sub)
	pub.Write(images, lab.Forever)
	expectNewer := func(when string) {
		written := len(pub.Writes(images))
		n.Eventually(patience, "newer images "+when, func() bool {
			got := sub.Samples(images)
			return len(got) > 0 && got[len(got)-1].Seq > written+3
		})
	}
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
	expectNewer("over a link that drops fragments")
	if shaperd.Topic(images).RepairPackets == 0 {
		t.Error("nothing was repaired")
	}

	n.Base.Sh("nft delete table netdev loss")
	shaperd.CLI("poll", "set", images.Name, "0")
	n.Eventually(patience, "the gate to drop images", func() bool { return shaperd.Status().Kernel.DroppedBytes > 3*uint64(images.Size) })
	shaperd.CLI("poll", "restore", images.Name)
	expectNewer("after polling")

	shaperd.Kill()
	expectNewer("after a kill")
	shaperd.CLI("clean", "--interface", lab.Uplink)
	if after := hostState(n.Robot); after != before {
		t.Errorf("the host was\n%s\nand after clean is\n%s", before, after)
	}
}
