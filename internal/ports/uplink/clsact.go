package uplink

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
)

// The two sides of a clsact qdisc, as parents of filters.
const (
	egress  = netlink.HANDLE_MIN_EGRESS
	ingress = netlink.HANDLE_MIN_INGRESS
)

// A filter's name is all that a later process has to know it by. The suffix
// tells that process that the qdisc is ours to remove.
const (
	namePrefix   = "shaperd:"
	guardName    = namePrefix + "guard"
	diverterName = namePrefix + "divert"
	ownsSuffix   = "+qdisc"

	guardHandle    = 0x73680001
	diverterHandle = 0x73680002
	lastPriority   = 256 // ends the search for a priority that no other filter holds
)

// A clsact is a view of one interface's clsact or ingress qdisc.
type clsact struct {
	nl     *netlink.Handle
	index  int
	kind   string // "clsact", "ingress", or empty if there is neither
	owned  bool   // shaperd made the qdisc
	ours   []*netlink.BpfFilter
	detour detour.Found // the mirred hook's filters
	others int
}

func readClsact(nl *netlink.Handle, index int) (*clsact, error) {
	c := &clsact{nl: nl, index: index}
	qdiscs, err := dump(func() ([]netlink.Qdisc, error) { return nl.QdiscList(byIndex(index)) })
	if err != nil {
		return nil, fmt.Errorf("list qdiscs: %w", err)
	}
	for _, q := range qdiscs {
		if q.Attrs().Parent == netlink.HANDLE_CLSACT {
			c.kind = q.Type()
		}
	}
	for _, side := range []uint32{ingress, egress} {
		if c.kind == "" || !c.serves(side) {
			continue
		}
		filters, err := dump(func() ([]netlink.Filter, error) { return nl.FilterList(byIndex(index), side) })
		if err != nil {
			return nil, fmt.Errorf("list filters: %w", err)
		}
		for _, f := range filters {
			if b, ok := f.(*netlink.BpfFilter); ok && strings.HasPrefix(b.Name, namePrefix) {
				b.Parent = side
				c.ours = append(c.ours, b)
				c.owned = c.owned || strings.HasSuffix(b.Name, ownsSuffix)
			} else if !c.detour.Note(f, side) {
				c.others++
			}
		}
	}
	c.owned = c.owned || c.detour.OwnsQdisc
	return c, nil
}

// serves is false for the egress of an ingress qdisc, which would take a filter
// meant for that side and run it on the other.
func (c *clsact) serves(side uint32) bool { return side == ingress || c.kind != "ingress" }

func (c *clsact) qdisc() netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: c.index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}}
}

// create adds the qdisc, unless there is one.
func (c *clsact) create() error {
	if c.kind == "" {
		if err := c.nl.QdiscAdd(c.qdisc()); err != nil {
			return detour.Needs(fmt.Errorf("add a clsact qdisc: %w", err), "CONFIG_NET_SCH_INGRESS")
		}
		c.kind, c.owned = "clsact", true
	}
	return nil
}

func ingressInTheWay(name, hook string) error {
	return fmt.Errorf("%s has an ingress qdisc where the %s hook needs a clsact one: "+
		"create it with \"tc qdisc add dev %[1]s clsact\" instead, which takes the same filters", name, hook)
}

// put adds a filter, or replaces its predecessor in one step. A new one goes in
// front of all others of its priority, which is the best that is not taken by
// another kind of filter.
func (c *clsact) put(side, handle uint32, program *ebpf.Program) error {
	if err := c.create(); err != nil {
		return err
	}
	f := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: c.index, Parent: side, Handle: handle, Protocol: unix.ETH_P_ALL, Priority: 1},
		Fd:          program.FD(), Name: diverterName, DirectAction: true,
	}
	if handle == guardHandle {
		f.Name = guardName
	}
	if c.owned {
		f.Name += ownsSuffix
	}
	for _, old := range c.ours {
		if old.Parent == side {
			f.Priority = old.Priority
		}
	}
	err := c.nl.FilterReplace(f)
	for errors.Is(err, unix.EINVAL) && f.Priority < lastPriority {
		f.Priority++
		err = c.nl.FilterReplace(f)
	}
	if err != nil {
		return detour.Needs(fmt.Errorf("add a tc filter: %w", err), "CONFIG_NET_CLS_BPF")
	}
	c.ours = slices.DeleteFunc(c.ours, func(old *netlink.BpfFilter) bool { return old.Parent == side && old.Handle == handle })
	c.ours = append(c.ours, f)
	return nil
}

// remove deletes our filters, and then the qdisc if it is ours and empty.
func (c *clsact) remove(keepGuard bool) (err error) {
	c.ours = slices.DeleteFunc(c.ours, func(f *netlink.BpfFilter) bool {
		if keepGuard && f.Handle == guardHandle {
			return false
		}
		err = errors.Join(err, unlessGone(c.nl.FilterDel(&netlink.BpfFilter{FilterAttrs: f.FilterAttrs, Fd: -1})))
		return true
	})
	if !keepGuard {
		err = errors.Join(err, c.detour.Remove(c.nl))
	}
	if c.owned && len(c.ours) == 0 && c.detour.Filters == 0 && c.others == 0 {
		err = errors.Join(err, unlessGone(c.nl.QdiscDel(c.qdisc())))
		c.kind, c.owned = "", false
	}
	if err != nil {
		return fmt.Errorf("remove tc filters: %w", err)
	}
	return nil
}

func unlessGone(err error) error {
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

// dump repeats a netlink listing that a change cut into.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 10 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}
