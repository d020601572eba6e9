package uplink

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/rlimit"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
	"github.com/shaperd/shaperd/internal/ports/waiter"
)

const (
	hookAuto   = "auto"
	hookTCX    = "tcx"
	hookClsact = "clsact"
	hookMirred = "mirred"
)

// hookNames are in the order in which auto tries them.
var hookNames = []string{hookTCX, hookClsact, hookMirred}

// A hook is a way to take an interface's RTPS. The first three methods belong to
// the goroutine that follows the interface, and the rest to the pipeline's.
type hook interface {
	// equip readies the private device, whenever that is new.
	equip(device int) error
	// attach puts the hook on the interface, unless all of it is still there, and
	// returns the device to send by. header is the size of the link header.
	attach(uplink netlink.Link, header int) (via int, anew bool, err error)
	detach(keepGuard bool) error

	// renew extends the lease, and reports whether samples went by in spite of it.
	renew(until time.Duration) (missed bool)
	release()
	read() (packet.Frame, bool)
	// sleep has the waiter watch for frames until awake, or reports false if one is here.
	sleep(*waiter.Waiter) bool
	awake()
	// record and forget keep the guard's copy of a slot of the ledger.
	record(slot int, cut packet.Cut) error
	forget(slot int, s sample)
	kernelGate() packet.Gate
	stats() packet.Stats
	close(keepGuard bool) error
}

// chooseHook opens the hook that the options name, or the first that will serve,
// and puts its name in the options.
func (p *Port) chooseHook(uplink string) error {
	device, err := p.device.link()
	if err != nil {
		return err
	}
	names := hookNames
	if p.opts.Hook != hookAuto {
		names = []string{p.opts.Hook}
	}
	var reasons []string
	for _, p.opts.Hook = range names {
		if p.hook, err = p.openHook(uplink, device.Attrs().Index); err == nil {
			if p.opts.Hook == hookMirred && reasons != nil {
				p.opts.Log.Info("using the mirred hook", "interface", uplink, "because", reasons[len(reasons)-1])
			}
			return nil
		}
		p.hook, err = nil, fmt.Errorf("hook %s: %w", p.opts.Hook, err)
		reasons = append(reasons, err.Error())
	}
	if len(names) == 1 {
		return err
	}
	return fmt.Errorf("no hook can be used: %s; %w", strings.Join(reasons[:len(reasons)-1], "; "), err)
}

func (p *Port) openHook(uplink string, device int) (hook, error) {
	switch {
	case p.opts.Hook == hookMirred && p.opts.Observe:
		return openObserver()
	case p.opts.Hook == hookMirred:
		classifier, err := tryMirred(p.nl, device)
		if err != nil {
			return nil, err
		}
		return openMirredHook(p, uplink, classifier)
	}
	if err := tryBPF(p.nl, device, p.opts.Hook); err != nil {
		return nil, err
	}
	return openBPFHook(p)
}

// tryBPF attaches an empty program to a private device, and takes it off again.
func tryBPF(nl *netlink.Handle, device int, name string) error {
	_ = rlimit.RemoveMemlock() // before Linux 5.11; if the limit matters, loading says so
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()},
	})
	if err != nil {
		return explainBPF(err)
	}
	defer program.Close()
	if name == hookClsact {
		c := &clsact{nl: nl, index: device}
		return errors.Join(c.put(egress, diverterHandle, program), c.remove(false))
	}
	l, err := attachTCX(device, egress, program, link.Head())
	if errors.Is(err, ebpf.ErrNotSupported) || errors.Is(err, unix.EINVAL) {
		return errors.New("the kernel lacks CONFIG_NET_XGRESS, which came with Linux 6.6")
	}
	if err != nil {
		return err
	}
	return l.Close()
}

// tryMirred does the same with plain filters.
func tryMirred(nl *netlink.Handle, device int) (detour.Classifier, error) {
	c := &clsact{nl: nl, index: device}
	if err := c.create(); err != nil {
		return "", err
	}
	classifier, err := detour.Choose(device)
	return classifier, errors.Join(err, c.remove(false))
}

// HookSupport says whether a hook would serve on this host.
type HookSupport struct {
	Name string
	// Lacks is nil if it would, and else names the kernel option or the capability.
	Lacks error
}

// Hooks tries each hook, in the order in which "auto" does, on devices of its own
// that it never sets up. It fails if it lacks what all of them need.
func Hooks() ([]HookSupport, error) {
	if err := checkPrivileges(); err != nil {
		return nil, err
	}
	nl, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	defer nl.Close()
	name := fmt.Sprintf("try%05d", rand.IntN(1e5))
	d, err := openDevice(nl, name)
	if err != nil {
		return nil, err
	}
	defer d.close()
	device, err := d.link()
	if err != nil {
		return nil, err
	}
	index := device.Attrs().Index
	if _, err = tryMirred(nl, index); err == nil {
		near, far := pairNames(name, false)
		_, err = detour.MakePair(nl, near, far)
		err = errors.Join(err, removePairs(nl, name))
	}
	return []HookSupport{
		{hookTCX, tryBPF(nl, index, hookTCX)}, {hookClsact, tryBPF(nl, index, hookClsact)}, {hookMirred, err},
	}, nil
}
