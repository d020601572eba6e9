package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/support/nstest"
)

func (s shell) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// start runs a daemon until stop, which checks that it ends well.
func (s shell) start(cmd *exec.Cmd) (stop func(syscall.Signal)) {
	s.Helper()
	var log bytes.Buffer
	cmd.Stderr = &log
	s.must(cmd.Start())
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for deadline := time.After(time.Minute); ; {
		if _, err := os.Stat(s.socket); err == nil {
			break
		}
		select {
		case err := <-ended:
			s.Fatalf("%v\n%s", err, &log)
		case <-deadline:
			s.Fatal("the control socket did not appear")
		case <-time.After(10 * time.Millisecond):
		}
	}
	return func(signal syscall.Signal) {
		s.Helper()
		s.must(cmd.Process.Signal(signal))
		if err := <-ended; signal != syscall.SIGKILL {
			if _, gone := os.Stat(s.socket); err != nil || gone == nil {
				s.Errorf("after %v: %v, socket removed: %t\n%s", signal, err, gone != nil, &log)
			}
		}
	}
}

// asUser drops a command's privileges, if the test has any.
func asUser(cmd *exec.Cmd, id uint32) *exec.Cmd {
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: id, Gid: id}}
	}
	return cmd
}

func TestUnprivilegedRelay(t *testing.T) {
	sh := newShell(t)
	sh.must(os.Chmod(filepath.Dir(sh.socket), 0o777))
	var ends [2]net.PacketConn
	for i := range ends {
		var err error
		ends[i], err = net.ListenPacket("udp", "127.0.0.1:0")
		sh.must(err)
		defer ends[i].Close()
	}
	relay, receiver := ends[0].LocalAddr(), ends[1]
	ends[0].Close()
	file := sh.socket + ".yaml"
	write := func(more string) {
		text := fmt.Sprintf("discovery: {ask: false}\nrelays: [{listen: %q, to: [%q], controller: on_demand}]\n", relay, receiver.LocalAddr())
		sh.must(os.WriteFile(file, []byte(text+more), 0o600))
		sh.must(os.Chmod(file, 0o644))
	}
	write("")
	const user = 65534
	stop := sh.start(asUser(sh.command("run --config "+file), user))

	sh.fails(sh.command("run --config "+file), "already running")
	if os.Geteuid() == 0 {
		sh.fails(asUser(sh.command("status"), user-1), "permission denied")
		sh.fails(asUser(sh.command("poll restore /a"), user-1), "permission denied")
	}
	sender, err := net.Dial("udp", relay.String())
	sh.must(err)
	defer sender.Close()
	_, err = io.WriteString(sender, "hello")
	sh.must(err)
	for deadline := time.Now().Add(time.Minute); !bytes.Contains([]byte(sh.ok("controller get on_demand", "")), []byte("queued: 1 ")); {
		if t.Failed() || time.Now().After(deadline) {
			t.Fatal("the datagram was not queued")
		}
	}

	write("limits: {memry: 1MiB}")
	sh.fails(sh.command("reload"), "the running config stays: "+file+":3")
	write("controllers: {added: {period: 5ms}}")
	sh.ok("reload", "")
	sh.ok("controller set added max_tokens=7", "period: 5ms")
	sh.ok("controller get added", "max_tokens: 7")
	sh.ok("poll set /a 2", "polled, 2 left")
	sh.fails(sh.command("trigger on_demnd"), "on_demand")
	sh.ok("trigger on_demand", "")
	got := make([]byte, 100)
	sh.must(receiver.SetReadDeadline(time.Now().Add(time.Minute)))
	if n, _, err := receiver.ReadFrom(got); string(got[:n]) != "hello" {
		t.Errorf("received %q, %v", got[:n], err)
	}
	stop(syscall.SIGINT)
}

func TestRunAndClean(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	sh := newShell(t)
	sh.must(os.Chmod(filepath.Dir(sh.socket), 0o777))
	nstest.Command(t, "ip link add up0 type veth peer name up1", "ip link set up0 up", "ip link set up1 up")
	filters := func() string {
		return nstest.Command(t, "tc filter show dev up0 egress", "tc filter show dev up0 ingress")
	}

	sh.fails(sh.command("run --interface absent0"), "no interface absent0")
	sh.fails(sh.command("run --interface up0 --log-level loud"), "--log-level")
	sh.fails(asUser(sh.command("run --interface up0"), 65534), "root")
	sh.fails(sh.command("clean"), "either")
	if left, _ := filepath.Glob(filepath.Dir(sh.socket) + "/*"); left != nil {
		t.Errorf("failed starts left %q", left)
	}

	file := sh.socket + ".yaml"
	sh.must(os.WriteFile(file, []byte("interfaces: [{name: absent0}]"), 0o600))
	stop := sh.start(sh.command("run --config " + file))
	sh.ok("status", "absent0: waiting")
	stop(syscall.SIGTERM)

	stop = sh.start(sh.command("run --interface up0 --rate 20mbit --hook clsact"))
	sh.ok("status", "20.0 Mbit/s (fixed)")
	sh.fails(sh.command("clean --all"), "already running on up0")
	stop(syscall.SIGKILL)
	if filters() == "" {
		t.Fatal("the crash left nothing to clean")
	}
	sh.ok("clean --all", "")
	if left := filters(); left != "" {
		t.Errorf("clean left %s", left)
	}
}
