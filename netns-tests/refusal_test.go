package netnstests

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// hostState describes what shaperd could change on a host.
func hostState(h *lab.Host) string {
	return h.Sh(`ip -o link; ip -o address; ip route; ip rule; nft list ruleset; ls -R /sys/fs/bpf
		tc qdisc; tc filter show dev eth0 egress; tc filter show dev eth0 ingress`)
}

// expectRefusal runs "shaperd run" under a wrapper, and wants one line that
// matches each pattern, and no trace on the host.
func expectRefusal(t *testing.T, n *lab.Network, wrapper []string, iface string, patterns ...string) {
	t.Helper()
	dir, before := t.TempDir(), hostState(n.Robot)
	argv := append(wrapper, n.ShaperdPath(), "run", "--interface", iface, "--rate", "20mbit", "--socket", filepath.Join(dir, "control.sock"))
	result := n.Robot.Try(argv[0], argv[1:]...)

	if result.Code != 1 || result.Stdout != "" || strings.Count(result.Stderr, "\n") != 1 {
		t.Errorf("want exit code 1 and one line on stderr, got %+v", result)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(result.Stderr) {
			t.Errorf("%q does not match %s", result.Stderr, pattern)
		}
	}
	if diff := cmp.Diff(before, hostState(n.Robot)); diff != "" {
		t.Errorf("the host changed:\n%s", diff)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("it left %v beside its socket (%v)", left, err)
	}
}

func TestMissingInterfaceIsRefused(t *testing.T) {
	expectRefusal(t, lab.Test(t), nil, "wlan7", "wlan7", "eth0|ip link")
}

func TestMissingPrivilegeIsRefused(t *testing.T) {
	powerless := []string{"setpriv", "--bounding-set=-all", "--inh-caps=-all"}
	expectRefusal(t, lab.Test(t), powerless, lab.Uplink, "root|sudo", "CAP_NET_ADMIN")
}

func TestSecondInstanceIsRefused(t *testing.T) {
	n := lab.Test(t)
	first := n.Robot.Shaperd("--rate", "47.5mbit")
	expectRefusal(t, n, nil, lab.Uplink, lab.Uplink, "already|another", "(?i)stop")

	pub, sub := n.Robot.Publisher(lab.Cyclone, lab.ReliableImages), n.Base.Subscriber(lab.Cyclone, lab.ReliableImages)
	lab.Connect(pub, sub)
	pub.Write(lab.ReliableImages, 3)
	sub.Expect(lab.ReliableImages, 3, patience)
	if n.Robot.Fragments() != 0 || first.Topic(lab.ReliableImages).SentSamples < 3 {
		t.Error("the first instance no longer shapes")
	}
}

func TestCleanStopLeavesTheHostAsItWas(t *testing.T) {
	n := lab.Test(t)
	before := hostState(n.Robot)
	n.Robot.Shaperd("--rate", "47.5mbit").Stop()
	if diff := cmp.Diff(before, hostState(n.Robot)); diff != "" {
		t.Errorf("the host changed:\n%s", diff)
	}
}
