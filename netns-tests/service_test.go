package netnstests

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// unitSetting returns the values of a key in the systemd unit, one for each line.
func unitSetting(t *testing.T, key string) (values []string) {
	t.Helper()
	unit, err := os.ReadFile("../scripts/shaperd.service")
	must(t, err)
	for line := range strings.Lines(string(unit)) {
		if value, ok := strings.CutPrefix(strings.TrimSpace(line), key+"="); ok {
			values = append(values, value)
		}
	}
	if values == nil {
		t.Fatalf("the unit has no %s", key)
	}
	return values
}

// serviceDaemon prepares a daemon that runs as nobody, with the unit's capabilities.
func serviceDaemon(t *testing.T, n *lab.Network, config string) *lab.Daemon {
	const nobody = 65534
	// udev opens the TUN device to all users. This copy is in the robot's mount namespace only.
	n.Robot.Sh("mount -t tmpfs tmpfs /dev/net; mknod -m 666 /dev/net/tun c 10 200")
	d := n.Robot.NewDaemon()
	d.Args = []string{"--config", d.ConfigPath}
	d.WriteConfig(config)
	must(t, os.Chown(filepath.Dir(d.Socket), nobody, nobody))
	set := func(key string) string {
		names := strings.TrimRight(unitSetting(t, key)[0], " 0123456789") // the numbers repeat some
		return "-all" + strings.ToLower(strings.NewReplacer("CAP_", ",+", " ", "").Replace(names))
	}
	d.Wrapper = []string{
		"setpriv", fmt.Sprint("--reuid=", nobody), fmt.Sprint("--regid=", nobody), "--clear-groups", "--no-new-privs", "--pdeathsig=keep",
		"--inh-caps=" + set("AmbientCapabilities"), "--ambient-caps=" + set("AmbientCapabilities"), "--bounding-set=" + set("CapabilityBoundingSet"),
	}
	return d
}

func TestMainJobWithTheUnitsCapabilities(t *testing.T) {
	eachStackOnItsOwnHook(t, func(t *testing.T, n *lab.Network, stack lab.Stack, hook string) {
		before := hostState(n.Robot)
		shaperd := serviceDaemon(t, n, "interfaces: [{name: eth0, max_rate: 19mbit, mtu: 1280, hook: "+hook+"}]")
		shaperd.Start()
		process, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", shaperd.PID()))
		must(t, err)
		if !regexp.MustCompile(`(?s)\nUid:\s65534\s65534.*\nCapEff:\s000000c000003000\n`).Match(process) {
			t.Errorf("want nobody, with NET_ADMIN, NET_RAW, PERFMON and BPF:\n%s", process)
		}
		f := feedToBase(t, n, stack)
		n.Base.SetLink(lab.Link{Loss: 0.05, DropFragments: true})
		f.expectRepaired(shaperd)
		expectNoFragments(t, n.Robot)
		if gate := shaperd.Status().Links[0].Gate; gate != "kernel" {
			t.Errorf("the gate is in %s", gate)
		}

		// What the writer sends while the daemon is down has to be finished in IP
		// fragments, which a bad link would hold up for long.
		n.Base.SetLink(lab.Link{})
		n.Eventually(patience, "a sample to be on its way", func() bool { return shaperd.Topic(feedTopic).QueuedSamples > 0 })
		shaperd.Kill()
		shaperd.Start()
		f.expectShaped(shaperd)
		if log := shaperd.Stderr(); regexp.MustCompile("not be (finished|guarded)|cannot").MatchString(log) {
			t.Errorf("it lacks a privilege:\n%s", log)
		}
		shaperd.CLI("reload")
		f.expectShaped(shaperd)
		shaperd.Stop()
		f.expectFlowing()
		if after := hostState(n.Robot); after != before {
			t.Errorf("the host was\n%s\nand is\n%s", before, after)
		}
	})
}

// syscallSet expands a list such as "@chown bpf" as systemd does.
func syscallSet(h *lab.Host, list string, each func(name string)) {
	for _, name := range strings.Fields(list) {
		if name[0] != '@' {
			each(name)
			continue
		}
		_, members, _ := strings.Cut(h.Run("systemd-analyze", "syscall-filter", name), "\n")
		syscallSet(h, regexp.MustCompile(`#.*`).ReplaceAllString(members, ""), each)
	}
}

func TestUnitAllowsEverySystemCall(t *testing.T) {
	t.Parallel()
	for _, hook := range []string{"auto", "mirred"} {
		t.Run(hook, func(t *testing.T) { traceSystemCalls(t, hook) })
	}
}

func traceSystemCalls(t *testing.T, hook string) {
	n := lab.Test(t)
	allowed := map[string]bool{}
	for _, line := range unitSetting(t, "SystemCallFilter") {
		list, denied := strings.CutPrefix(line, "~")
		syscallSet(n.Robot, list, func(name string) { allowed[name] = !denied })
	}
	shaperd := serviceDaemon(t, n, `
interfaces: [{name: eth0, mtu: 1280, hook: `+hook+`}]
poll: {listen: '192.0.2.1:7399'}
metrics: {listen: '127.0.0.1:9464'}
relays: [{listen: '127.0.0.1:9000', to: ['192.0.2.2:9000']}]`)
	trace := filepath.Join(n.Dir, "trace")
	shaperd.Wrapper = append([]string{"strace", "--daemonize", "--follow-forks", "--raw=all", "--signal=none", "--output=" + trace}, shaperd.Wrapper...)
	f := feedToBase(t, n, lab.Cyclone) // first, so that the daemon has to ask for its name
	shaperd.Start()
	f.expectShaped(shaperd)
	pollFrom(n, n.Base, "set", feedTopic.Name, "1")
	response, err := n.Robot.HTTP().Get("http://127.0.0.1:9464/metrics")
	must(t, err)
	response.Body.Close()
	shaperd.CLI("reload")
	shaperd.Stop()

	var text []byte
	n.Eventually(patience, "the end of the trace", func() bool {
		text, err = os.ReadFile(trace)
		return strings.Contains(string(text), "exit_group")
	})
	calls := strings.SplitN(string(text), " execve(", 3)[2]           // setpriv's come before
	used := map[string]bool{"setpriority": true, "sched_yield": true} // only while sending flat out
	for _, call := range regexp.MustCompile(`(?m)^\d+ +(\w+)\(`).FindAllStringSubmatch(calls, -1) {
		used[call[1]] = true
	}
	if !used["bpf"] || !used["sendmmsg"] {
		t.Fatalf("the trace lacks the main job: %v", used)
	}
	for name := range used {
		if !allowed[name] {
			t.Errorf("the daemon calls %s, which the unit denies", name)
		}
	}
}
