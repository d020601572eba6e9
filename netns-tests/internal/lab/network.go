// Package lab builds throwaway networks and runs real DDS nodes and shaperd in
// them, for the end-to-end tests, the benchmark and the demo.
//
//	robot eth0 --- air (a bridge; each port has a Link) --- eth0 base
//
// The namespaces have no names in the file system and every child dies with
// this process, so even SIGKILL leaves nothing running. A step that cannot be
// done ends the scenario through T.Fatalf.
package lab

import (
	"fmt"
	"net/netip"
	"os"
	"os/signal"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// Uplink is the name of each host's interface.
const Uplink = "eth0"

// T is the part of testing.T that a network needs.
type T interface {
	Helper()
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Failed() bool
	Cleanup(func())
}

// Network is a set of hosts around one bridge.
type Network struct {
	Robot *Host // 192.0.2.1, 2001:db8::1
	Base  *Host // 192.0.2.2, 2001:db8::2
	Air   *Host // no address; its ports are named after the hosts
	// Dir is a scratch folder that goes with the network.
	Dir string

	t     T
	hosts []*Host
	ids   atomic.Uint32
}

// Test returns a network for a test, which needs root and is marked as parallel.
func Test(t *testing.T) *Network {
	t.Helper()
	NeedRoot(t)
	t.Parallel()
	return New(t)
}

// NeedRoot skips a test that lacks root, or fails it when CI=true.
func NeedRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		if os.Getenv("CI") == "true" {
			t.Fatal("network namespaces need root")
		}
		t.Skip("network namespaces need root: run scripts/test")
	}
}

// New returns a network of a robot and a base, with a perfect link.
func New(t T) *Network {
	t.Helper()
	n := &Network{t: t}
	n.makeDir()
	n.Air = n.Namespace("air")
	// The bridge must forward fragments and multicast as they come.
	n.Air.Sh(`echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
		for f in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -e $f ] || echo 0 >$f; done
		ip link add br0 up type bridge mcast_snooping 0`)
	n.Robot = n.AddHost("robot")
	n.Base = n.AddHost("base")
	return n
}

// AddHost plugs another host into the bridge, at the next address. The name is
// a short word of letters and digits.
func (n *Network) AddHost(name string) *Host {
	n.t.Helper()
	h := n.Namespace(name)
	n.hosts = append(n.hosts, h)
	h.Addr = netip.MustParseAddr(fmt.Sprintf("192.0.2.%d", len(n.hosts)))
	h.Addr6 = netip.MustParseAddr(fmt.Sprintf("2001:db8::%d", len(n.hosts)))
	h.Plug()
	return h
}

// SetMTU sets the MTU of every host's uplink and of the bridge's ports.
func (n *Network) SetMTU(mtu int) {
	n.t.Helper()
	for _, h := range n.hosts {
		h.Run("ip", "link", "set", Uplink, "mtu", strconv.Itoa(mtu))
		n.Air.Run("ip", "link", "set", "dev", h.Name, "mtu", strconv.Itoa(mtu))
	}
}

// Eventually waits until done reports true, and fails if it does not in time.
func (n *Network) Eventually(timeout time.Duration, what string, done func() bool) {
	n.t.Helper()
	if !Within(timeout, done) {
		n.t.Fatalf("waited %v for %s", timeout, what)
	}
}

// Within reports whether done became true in time.
func Within(timeout time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(timeout); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func (n *Network) check(err error, doing string) {
	n.t.Helper()
	if err != nil {
		n.t.Fatalf("%s: %v", doing, err)
	}
}

// scratch holds the folders in use: all that an interrupt has to remove.
var scratch sync.Map

var watchInterrupts = sync.OnceFunc(func() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	go func() {
		got := <-signals
		for dir := range scratch.Range {
			os.RemoveAll(dir.(string))
		}
		os.Exit(128 + int(got.(syscall.Signal)))
	}()
})

func (n *Network) makeDir() {
	n.t.Helper()
	watchInterrupts()
	dir, err := os.MkdirTemp("", "shaperd-lab")
	n.check(err, "make a scratch folder")
	n.Dir = dir
	scratch.Store(dir, nil)
	n.t.Cleanup(func() {
		os.RemoveAll(dir)
		scratch.Delete(dir)
	})
	n.check(os.Chmod(dir, 0o755), "open the scratch folder to other users")
}
