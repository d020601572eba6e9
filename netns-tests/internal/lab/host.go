package lab

import (
	"fmt"
	"net/netip"
	"runtime"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Go parks the main thread rather than ending it, so it must never enter a
// namespace. This keeps other goroutines off it.
func init() { runtime.LockOSThread() }

// Host is a network namespace with its own /sys.
type Host struct {
	Name        string
	Addr, Addr6 netip.Addr
	// Netns is the namespace's path, for "ip link set DEV netns" and nsenter.
	Netns string

	net *Network
	// calls run on a thread that lives in the namespace. It is the parent of
	// the host's processes, and the kernel kills them when it ends.
	calls   chan func()
	limited bool // its port has a qdisc
	detour  bool // its port has a delay line
}

// Namespace returns a host with only a loopback interface, such as a container
// that the caller will wire up.
func (n *Network) Namespace(name string) *Host {
	n.t.Helper()
	h := &Host{Name: name, net: n, calls: make(chan func())}
	entered := make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the thread ends with the goroutine
		h.Netns = fmt.Sprintf("/proc/%d/task/%d/ns/net", unix.Getpid(), unix.Gettid())
		entered <- unshare()
		for call := range h.calls {
			call()
		}
	}()
	n.t.Cleanup(func() { close(h.calls) })
	n.check(<-entered, "make a network namespace (this needs root)")
	h.Sh("ip link set lo up; echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad")
	return h
}

func unshare() error {
	if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWNS); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return err
	}
	if err := unix.Mount("sysfs", "/sys", "sysfs", 0, ""); err != nil {
		return err
	}
	return unix.Mount("bpf", "/sys/fs/bpf", "bpf", 0, "")
}

// Plug creates the host's uplink, with a perfect link. AddHost does so; call it
// again only after Unplug.
func (h *Host) Plug() {
	h.net.t.Helper()
	// With offloads off, the wire carries real frames with real checksums.
	const offloadsOff = "tx off rx off sg off tso off gso off gro off tx-udp-segmentation off"
	h.net.Air.Sh(fmt.Sprintf(`ip link add name %[1]s type veth peer name %[2]s address 02:00:00:00:00:%02[5]x netns %[3]s
		ethtool -K %[1]s %[4]s
		ip link set dev %[1]s master br0 up`, h.Name, Uplink, h.Netns, offloadsOff, h.Addr.As4()[3]))
	h.Sh(fmt.Sprintf(`ethtool -K %[1]s %[4]s
		ip -batch - <<-END
		address add %[2]s/24 dev %[1]s
		address add %[3]s/64 dev %[1]s nodad
		link set %[1]s up
		route add default dev %[1]s
		END`, Uplink, h.Addr, h.Addr6, offloadsOff))
	h.countFragments()
	h.AwaitLink(Uplink)
	h.net.Air.AwaitLink(h.Name)
}

// AwaitLink waits until a device is running. The kernel may take a second to act on a
// carrier, unless it is asked, and a node that starts before advertises no address there.
func (h *Host) AwaitLink(device string) {
	h.net.t.Helper()
	h.net.Eventually(startTimeout, device+" on "+h.Name, func() bool { return h.running(device) })
}

// Unplug deletes the host's uplink.
func (h *Host) Unplug() {
	h.net.t.Helper()
	h.SetLink(Link{})
	h.net.Air.Sh(fmt.Sprintf("nft delete table netdev count_%[1]s; ip link delete dev %[1]s", h.Name))
}

// Do runs f in the host's network namespace and fails on its error. Sockets
// that f opens stay there, but goroutines that it starts do not.
func (h *Host) Do(f func() error) {
	h.net.t.Helper()
	h.net.check(h.try(f), "on "+h.Name)
}

func (h *Host) try(f func() error) error {
	result := make(chan error, 1)
	go func() {
		defer close(result) // f may end the goroutine
		runtime.LockOSThread()
		ns, err := netns.GetFromPath(h.Netns)
		if err == nil {
			defer ns.Close()
			err = netns.Set(ns)
		}
		if err == nil {
			err = f()
		}
		result <- err
	}()
	return <-result
}
