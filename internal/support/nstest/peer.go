package nstest

import (
	"fmt"
	"os"
	"runtime"
	"testing"

	"github.com/vishvananda/netns"
)

// A Peer is one more network namespace, which stands for another host. It
// lasts until the test ends.
type Peer struct {
	tb testing.TB
	ns netns.NsHandle
}

// NewPeer makes a namespace with its loopback interface up. Call it after Enter.
func NewPeer(tb testing.TB) *Peer {
	tb.Helper()
	p := &Peer{tb: tb}
	p.visit(func() (err error) {
		p.ns, err = netns.New()
		return err
	}, func() { Command(tb, "ip link set lo up") })
	tb.Cleanup(func() { _ = p.ns.Close() })
	return p
}

// Path names the namespace, as in "ip link set eth1 netns PATH".
func (p *Peer) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(p.ns)) }

// Do calls f inside the namespace. Sockets that f opens and processes that it
// starts stay there; goroutines that it starts are outside.
func (p *Peer) Do(f func()) {
	p.tb.Helper()
	p.visit(func() error { return netns.Set(p.ns) }, f)
}

// Command is the package's Command, inside the namespace.
func (p *Peer) Command(lines ...string) (out string) {
	p.tb.Helper()
	p.Do(func() { out = Command(p.tb, lines...) })
	return out
}

func (p *Peer) visit(enter func() error, f func()) {
	p.tb.Helper()
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		p.tb.Fatal(err)
	}
	defer func() {
		if netns.Set(home) == nil { // otherwise the thread ends with its goroutine
			runtime.UnlockOSThread()
		}
		_ = home.Close()
	}()
	if err := enter(); err != nil {
		p.tb.Fatal(err)
	}
	f()
}
