package uplink

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

const daemonEnv = "UPLINK_TEST_DAEMON"

var recut = packet.Cut{Writer: writer, Seq: 5, Size: 1000, WriterSize: 4000, WriterFragments: 263}

func TestMain(m *testing.M) {
	if hook, dir, ok := strings.Cut(os.Getenv(daemonEnv), " "); ok {
		fmt.Println(beDaemon(Options{Interface: "up0", Hook: hook, StateDir: dir, Gate: true}))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// beDaemon records a cut, and then swallows all RTPS.
func beDaemon(o Options) error {
	p, err := Open(o)
	if err != nil {
		return err
	}
	if err := p.Ledger().Record(recut); err != nil {
		return err
	}
	p.Renew(packet.Now())
	fmt.Printf("ready with %d inherited\n", len(p.Ledger().Inherited()))
	for {
		if _, ok := p.Read(); !ok {
			p.Wait(packet.Now() + packet.RenewEvery)
		}
		p.Renew(packet.Now())
	}
}

const leastCapabilities = "+net_admin,+net_raw,+bpf,+perfmon"

// startDaemon runs beDaemon as nobody, and returns the first line that it prints.
// In its own mount namespace, it gets a TUN node with the mode that udev gives.
func (r *rig) startDaemon(capabilities string) (*exec.Cmd, string) {
	self, err := os.Open("/proc/self/exe")
	r.must(err)
	defer self.Close()
	r.must(os.Chmod(r.opts.StateDir+"/..", 0o755))
	r.must(os.Chmod(r.opts.StateDir, 0o777))
	cmd := exec.Command("unshare", "--mount", "sh", "-ec", `
		mount -t tmpfs none /dev/net
		mknod -m 666 /dev/net/tun c 10 200
		exec setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig keep --no-new-privs \
			--bounding-set "$0" --inh-caps "$0" --ambient-caps "$0" /proc/self/fd/3`, "-all,"+capabilities)
	cmd.Env = append(os.Environ(), daemonEnv+"="+r.opts.Hook+" "+r.opts.StateDir)
	cmd.ExtraFiles, cmd.Stderr = []*os.File{self}, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, err := cmd.StdoutPipe()
	r.must(err)
	r.must(cmd.Start())
	r.Cleanup(func() { kill(cmd) })
	line, _ := bufio.NewReader(out).ReadString('\n')
	return cmd, strings.TrimSpace(line)
}

func kill(cmd *exec.Cmd) {
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
}

func (r *rig) startReadyDaemon(inherited int) *exec.Cmd {
	r.Helper()
	cmd, line := r.startDaemon(leastCapabilities)
	if want := fmt.Sprintf("ready with %d inherited", inherited); line != want {
		r.Fatalf("the daemon says %q, want %q", line, want)
	}
	return cmd
}

// expectGuarded checks that all passes but what would corrupt or stall recut.
func (r *rig) expectGuarded() {
	r.Helper()
	for _, clash := range [][]byte{dataFrag(recut.Seq, recut.WriterSize), data(writer.Entity, recut.Seq, 100)} {
		r.send(r.robot, base4, clash)
		r.send(r.robot, base6, clash)
	}
	for _, harmless := range [][]byte{dataFrag(recut.Seq, recut.Size), dataFrag(recut.Seq+1, recut.WriterSize)} {
		r.send(r.robot, base4, harmless)
		r.expect(r.base, harmless)
	}
	r.send(r.base, robot4, nackFrag(recut.Seq, 10))
	r.expect(r.robot, hidden(nackFrag(recut.Seq, 10)))
	r.send(r.base, robot6, nackFrag(recut.Seq+1, 10))
	r.expect(r.robot, nackFrag(recut.Seq+1, 10))
}

func TestCrash(t *testing.T) {
	onBPFHooks(t, func(r *rig) {
		before := r.host()
		daemon := r.startReadyDaemon(0)
		r.send(r.robot, base4, data(writer.Entity, 1, 100))
		r.expect(r.base, nil)

		r.must(daemon.Process.Signal(syscall.SIGSTOP))
		time.Sleep(leaseTime + moment)
		r.expectGuarded()
		if err := Clean("up0", r.opts.StateDir); err == nil {
			r.Error("Clean ran beside a daemon")
		}
		kill(daemon)
		r.expectGuarded()

		// The next start takes over with the other hook, and the one after with the first.
		first := r.opts.Hook
		if r.opts.Hook = hookClsact; first == hookClsact {
			r.opts.Hook = hookAuto
		}
		kill(r.startReadyDaemon(1))
		r.send(r.base, robot4, nackFrag(recut.Seq, 10)) // most likely before the lease is over
		if got := r.receive(r.robot, patience); !bytes.Equal(got, hidden(nackFrag(recut.Seq, 10))) && !bytes.Equal(got, nackFrag(recut.Seq, 3)) {
			r.Errorf("right after a crash the writer got %x", got)
		}
		r.opts.Hook = first
		p := r.open()
		if got := p.Ledger().Inherited(); !slices.Equal(got, []packet.Cut{recut}) {
			r.Errorf("inherited %+v", got)
		}
		r.roundTrip(base4, dataFrag(recut.Seq, recut.WriterSize), 3)
		r.send(r.base, robot4, nackFrag(recut.Seq, 10))
		r.expect(r.robot, nackFrag(recut.Seq, 3))
		r.must(p.Close(false))
		r.expectHost(before)
	})
}

func TestRestartsNeverDropTheGuard(t *testing.T) {
	onEachHook(t, func(r *rig) {
		before := r.host()
		r.must(r.open().Ledger().Record(recut))
		r.must(r.port.Close(true))

		stop, stopped := make(chan struct{}), make(chan struct{})
		go func() {
			defer close(stopped)
			for clash := data(writer.Entity, recut.Seq, 8); ; time.Sleep(20 * time.Microsecond) {
				select {
				case <-stop:
					return
				default:
					r.send(r.robot, base4, clash)
				}
			}
		}()
		for range 3 {
			r.must(r.open().Close(true))
		}
		close(stop)
		<-stopped
		r.expect(r.base, nil)
		r.expectGuarded()

		r.must(Clean("up0", r.opts.StateDir))
		r.expectHost(before)
	})
}

func TestLease(t *testing.T) {
	onBPFHooks(t, func(r *rig) {
		p, err := Open(r.opts)
		r.must(err)
		defer p.Close(false)
		r.port = p
		r.must(p.Ledger().Record(recut))
		r.expectGuarded()
		if s := p.Stats(); s.GuardDrops != 4 {
			r.Errorf("stats: %+v", s)
		}
		r.frames(2) // replies are copied with or without a lease

		if p.Renew(packet.Now()) {
			r.Error("the first lease came after a lapse")
		}
		time.Sleep(leaseTime)
		r.expectGuarded()
		r.frames(2)

		later := packet.Now() + time.Hour
		if !p.Renew(later) || p.Renew(later) || p.Renew(later+packet.RenewEvery) {
			r.Error("a lapse should be reported once")
		}
		r.roundTrip(base4, data(writer.Entity, recut.Seq, 100), 1) // the guard lets the port's own by
		p.Release()
		r.expectGuarded()
		if !p.Renew(packet.Now()) {
			r.Error("no lapse after Release")
		}
	})
}

func TestRefusals(t *testing.T) {
	inRig(t, func(r *rig) {
		refused := func(want string, open func() string) {
			r.Helper()
			before := r.host()
			if got := open(); !strings.Contains(got, want) || strings.Contains(got, "\n") {
				r.Errorf("got %q, want one line with %q", got, want)
			}
			r.expectHost(before)
		}
		with := func(iface, hook string) func() string {
			return func() string {
				_, err := Open(Options{Interface: iface, Hook: hook, StateDir: r.opts.StateDir})
				return fmt.Sprint(err)
			}
		}
		refused("there is no interface wlan0: name one of up0", with("wlan0", ""))
		refused("cannot be an interface's name", with("../up0", ""))
		refused("loopback", with("lo", ""))
		refused("use auto, tcx, clsact or mirred", with("up0", "xdp"))
		refused("run as root (sudo), or grant CAP_NET_RAW, CAP_BPF, CAP_PERFMON", func() string {
			_, line := r.startDaemon("+net_admin")
			return line
		})

		r.run("tc qdisc add dev up0 ingress")
		refused("tc qdisc add dev up0 clsact", with("up0", hookClsact))
		r.run("tc qdisc del dev up0 ingress")

		r.run("ip link property add dev up0 altname uplink-by-another-name")
		r.open()
		refused("another shaperd is already running on up0", with("up0", ""))
		refused("another shaperd is already running on up0", with("uplink-by-another-name", ""))
		r.roundTrip(base4, data(writer.Entity, 1, 100), 1)
	})
}
