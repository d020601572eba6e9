package uplink

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
	"github.com/shaperd/shaperd/internal/support/nstest"
	"github.com/shaperd/shaperd/rtps"
)

func onMirred(t *testing.T, body func(*rig)) {
	t.Parallel()
	if nstest.Enter(t) {
		body(newRig(t, hookMirred))
	}
}

func (r *rig) seesMarks() bool { return r.opts.Hook != hookMirred || kernelAtLeast(5, 19) }

// introduce lets the mirred hook learn the robot's port, as it does from discovery
// and from a reader's first answers.
func (r *rig) introduce() {
	r.Helper()
	if r.port != nil {
		other := packet.Cut{Writer: writer, Seq: 1 << 40, Size: 1}
		r.must(r.port.Ledger().Record(other))
		defer r.port.Ledger().Forget(other.Writer, other.Seq)
	}
	r.eventually("outbound RTPS to be diverted", func() bool {
		r.send(r.robot, base4, data(rtps.ParticipantsWriter, 1, 8))
		filters := r.run("tc filter show dev up0 egress")
		return r.receive(r.base, moment) == nil && (strings.Contains(filters, "u32") || strings.Contains(filters, "src_port"))
	})
	r.eventually("those that went by before", func() bool { return r.receive(r.base, moment) == nil })
	r.send(r.base, robot4, nackFrag(1, 1))
	r.expect(r.robot, nackFrag(1, 1))
	r.eventually("answers to be diverted", func() bool {
		r.readAhead()
		return strings.Count(r.run("tc filter show dev up0 ingress"), "mirred") == 2
	})
	r.read = nil
}

// keepers returns the keepers of this network namespace.
func (r *rig) keepers() (pids []int) {
	here, err := os.Readlink("/proc/self/ns/net")
	r.must(err)
	dirs, err := filepath.Glob("/proc/[0-9]*")
	r.must(err)
	for _, dir := range dirs {
		if command, _ := os.ReadFile(dir + "/cmdline"); bytes.HasPrefix(command, []byte(keeperName)) {
			if ns, _ := os.Readlink(dir + "/ns/net"); ns == here {
				pid, _ := strconv.Atoi(filepath.Base(dir))
				pids = append(pids, pid)
			}
		}
	}
	return pids
}

func (r *rig) expectKeepers(n int) {
	r.Helper()
	r.eventually(fmt.Sprint(n, " keepers"), func() bool { return len(r.keepers()) == n })
}

// expectForeign checks what a filter cannot tell from RTPS, and what it can.
func (r *rig) expectForeign() {
	r.Helper()
	for _, family := range [][2]netip.Addr{{robot4, base4}, {robot6, base6}} {
		for _, size := range []int{1, 1001, 9001, 60000} {
			r.send(r.robot, family[1], pattern(size))
			r.expect(r.base, pattern(size))
			r.send(r.base, family[0], pattern(size))
			r.expect(r.robot, pattern(size))
		}
	}
	r.expect(r.base, nil)
	r.expect(r.robot, nil)
}

func TestKeeperStandsIn(t *testing.T) {
	onMirred(t, func(r *rig) {
		before := r.host()
		daemon, line := r.startDaemon("+net_admin,+net_raw")
		if line != "ready with 0 inherited" {
			r.Fatalf("the daemon says %q", line)
		}
		r.introduce()
		r.expectForeign()

		r.must(daemon.Process.Signal(syscall.SIGSTOP))
		time.Sleep(leaseTime + moment)
		r.expectGuarded()
		r.expectForeign()
		r.must(daemon.Process.Signal(syscall.SIGCONT))
		r.eventually("the daemon to take over", func() bool {
			r.send(r.robot, base4, data(writer.Entity, 1, 100))
			return r.receive(r.base, moment) == nil
		})

		kill(daemon)
		r.expectGuarded()
		r.expectForeign()
		// The clash lies in the last IP fragment.
		r.send(r.robot, base4, append(data(writer.Entity, 1, 4000), dataFrag(recut.Seq, 8)[rtps.HeaderLength:]...))
		r.expect(r.base, nil)

		kill(r.startReadyDaemon(1))
		r.expectKeepers(1)
		r.expectGuarded()
		r.must(Clean("up0", r.opts.StateDir))
		r.expectHost(before)
		r.expectKeepers(0)
	})
}

func TestKeeperWithNothingToGuardTidiesUp(t *testing.T) {
	onMirred(t, func(r *rig) {
		r.opts.StateDir = ""
		before := r.host()
		r.must(r.open().Close(true))
		r.eventually("the hook to go", func() bool { return r.host() == before })
		r.expectKeepers(0)
	})
}

func TestKeeperEndsWithTheInterface(t *testing.T) {
	onMirred(t, func(r *rig) {
		r.must(r.open().Ledger().Record(recut))
		r.must(r.port.Close(true))
		r.run("ip link del up0")
		r.expectKeepers(0)
		if links := r.run("ip link"); strings.Contains(links, "shp-") {
			r.Errorf("devices are left:\n%s", links)
		}
	})
}

func TestKeeperIsReplaced(t *testing.T) {
	onMirred(t, func(r *rig) {
		r.must(r.open().Ledger().Record(recut))
		first := r.keepers()[0]
		r.must(unix.Kill(first, unix.SIGKILL))
		r.eventually("another keeper", func() bool { now := r.keepers(); return len(now) == 1 && now[0] != first })
		r.must(r.port.Close(true))
		r.expectGuarded()
		r.must(Clean("up0", r.opts.StateDir))
	})
}

func TestHooksTakeOverFromEachOther(t *testing.T) {
	onMirred(t, func(r *rig) {
		before := r.host()
		r.must(r.open().Ledger().Record(recut))
		for _, hook := range []string{hookClsact, hookMirred} {
			r.must(r.port.Close(true))
			if r.opts.Hook = hook; !slices.Equal(r.open().Ledger().Inherited(), []packet.Cut{recut}) {
				r.Errorf("%s inherited %+v", hook, r.port.Ledger().Inherited())
			}
			r.roundTrip(base4, data(writer.Entity, recut.Seq, 100), 1)
			r.expectWorking()
		}
		r.must(r.port.Close(false))
		r.expectHost(before)
		r.expectKeepers(0)
	})
}

func TestMarksSurviveTheDetour(t *testing.T) {
	onMirred(t, func(r *rig) {
		if !r.seesMarks() {
			r.Skip("a packet socket sees marks from Linux 5.19 on")
		}
		r.open()
		r.run("nft add table netdev t", "nft add chain netdev t out { type filter hook egress device up0 priority 0 ; }",
			"nft add rule netdev t out meta l4proto udp meta mark != 9 drop")
		r.setOption(r.robot, unix.SOL_SOCKET, unix.SO_MARK, 9)
		r.roundTrip(base4, data(writer.Entity, 1, 4000), 3)
		r.expectForeign()
	})
}

func TestBacklogShowsThroughTheDetour(t *testing.T) {
	onMirred(t, func(r *rig) {
		p := r.open()
		f := r.roundTrip(base4, data(writer.Entity, 1, 1400), 1)[0]
		r.run("tc qdisc add dev up0 root tbf rate 8bit burst 1600 limit 100000000")
		for range 200 {
			r.forward([]packet.Frame{f})
		}
		if got, held := p.Backlog(), 200*len(f.IP); got < held*3/4 || got > held*5/4 {
			r.Errorf("%d bytes are held, and Backlog says %d", held, got)
		}
	})
}

func TestPortsAreBounded(t *testing.T) {
	onMirred(t, func(r *rig) {
		r.must(r.open().Ledger().Record(recut))
		for i := range 600 {
			_, err := r.base.WriteToUDP(nackFrag(1, 1), &net.UDPAddr{IP: robot4.AsSlice(), Port: 10000 + i})
			r.must(err)
			r.send(r.base, robot4, nackFrag(1, 1)) // which keeps this one in use
			r.expect(r.robot, nackFrag(1, 1))
		}
		h := r.port.hook.(*mirredHook)
		r.eventually("the last port", func() bool {
			h.mu.Lock()
			defer h.mu.Unlock()
			return slices.Contains(h.diverted, detour.Port{Number: 10599, Inbound: true})
		})
		if n := strings.Count(r.run("tc filter show dev up0 ingress"), "mirred"); n > 2*512 {
			r.Errorf("%d filters", n)
		}
		r.read = nil
		r.expectWorking()
	})
}

func TestTryingHooksChangesNothing(t *testing.T) {
	onMirred(t, func(r *rig) {
		before := r.host()
		hooks, err := Hooks()
		r.must(err)
		r.expectHost(before)
		for _, h := range hooks {
			r.opts.Hook = h.Name
			p, err := Open(r.opts)
			if err == nil {
				r.must(p.Close(false))
			}
			if r.Logf("%s: %v", h.Name, err); (err == nil) != (h.Lacks == nil) || err != nil && !strings.Contains(err.Error(), "CONFIG_") {
				r.Errorf("%s lacks %v, and opening it gives %v", h.Name, h.Lacks, err)
			}
			r.expectHost(before)
		}
	})
}
