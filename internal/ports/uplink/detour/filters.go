package detour

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The two sides of a clsact qdisc, as parents of filters.
const (
	egress  = netlink.HANDLE_MIN_EGRESS
	ingress = netlink.HANDLE_MIN_INGRESS
)

// Our filters come after everybody else's, since the only way to let a packet by
// without CONFIG_NET_ACT_GACT ends its classification. There is room for two sets,
// so that one replaces another with no gap. The two sides use different priorities,
// or u32 would list each one's filters under both.
const (
	firstPriority = 0xff70
	setPriorities = 8
)

// returnTTL marks an inbound packet that has been round the detour. Nothing else
// that both classifiers can see survives that. It is over 40 hops from any sender.
const returnTTL = 213

// A Port is a local UDP port whose packets take the detour.
type Port struct {
	Number  uint16
	Inbound bool // those to it, not those from it
}

// A match is a kind of packet.
type match uint16

const (
	anyUDP     match = iota + 1
	fromDetour       // on egress: it came by the device in indev
	returned         // on ingress: it has returnTTL
	toGroup          // on ingress: multicast, which has no link header if it is this host's own
	fragments        // of UDP
	magic            // it is RTPS
	fromPort         // and is no fragment
	toPort           // likewise
)

// A rule is one match for one family, and what becomes of the packet.
type rule struct {
	match  match
	ipv6   bool
	number uint16 // the port; for fromDetour and returned, 1 if the qdisc is ours
	indev  string
	to     int // the device that it is redirected to, or 0 to let it by
	action netlink.MirredAct
}

func (r rule) protocol() uint16 {
	if r.ipv6 {
		return unix.ETH_P_IPV6
	}
	return unix.ETH_P_IP
}

// class is all that a later process has to know the rule by.
func (r rule) class() []byte { return nl.Uint32Attr(netlink.MakeHandle(uint16(r.match), r.number)) }

func (r rule) addAction(options *nl.RtAttr, attr int) {
	if r.to != 0 {
		action := netlink.NewMirredAction(r.to)
		action.MirredAction = r.action
		_ = netlink.EncodeActions(options.AddRtAttr(attr, nil), []netlink.Action{action}) // fails for unknown actions
	}
}

// A Classifier is the kind of tc filter that the rules are written in.
type Classifier string

// The classifiers, the better first.
const (
	U32    Classifier = "u32"
	Flower Classifier = "flower"
)

// ByPort reports that it cannot see the RTPS magic, and has to be told the ports.
func (c Classifier) ByPort() bool { return c == Flower }

// add returns how many filters the rule took.
func (c Classifier) add(device int, side uint32, base uint16, r rule) (int, error) {
	priority, encode := base, u32Options
	if side == ingress {
		priority += 4
	}
	if r.to != 0 {
		priority += 2
	}
	if r.ipv6 {
		priority++
	}
	if c == Flower {
		encode = flowerOptions
	}
	filters := encode(r)
	for _, options := range filters {
		request := nl.NewNetlinkRequest(unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK)
		request.AddData(&nl.TcMsg{Ifindex: int32(device), Parent: side, Info: netlink.MakeHandle(priority, nl.Swap16(r.protocol()))})
		request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(string(c))))
		request.AddData(options)
		if _, err := request.Execute(unix.NETLINK_ROUTE, 0); err != nil {
			return 0, fmt.Errorf("add a %s filter: %w", c, err)
		}
	}
	return len(filters), nil
}

// Choose tries the classifiers and the action on a private device that has a
// clsact qdisc, and leaves filters there.
func Choose(device int) (Classifier, error) {
	var err error
	for i, c := range []Classifier{U32, Flower} {
		base := uint16(firstPriority + i*setPriorities)
		if _, err = c.add(device, ingress, base, rule{match: anyUDP}); err == nil {
			_, err = c.add(device, ingress, base, rule{match: anyUDP, to: device, action: netlink.TCA_EGRESS_REDIR})
			return c, Needs(err, "CONFIG_NET_ACT_MIRRED")
		}
	}
	return "", Needs(err, "CONFIG_NET_CLS_U32 or CONFIG_NET_CLS_FLOWER")
}

// Found is what a device has of our filters.
type Found struct {
	Filters   int
	Ports     []Port
	OwnsQdisc bool
	chains    []netlink.FilterAttrs
}

// Note takes a filter of one side of the device, and reports whether it is ours.
func (f *Found) Note(filter netlink.Filter, side uint32) bool {
	var class uint32
	switch filter := filter.(type) {
	case *netlink.U32:
		class = filter.ClassId
	case *netlink.Flower:
		class = filter.ClassId
	}
	a := filter.Attrs()
	if class == 0 || a.Priority < firstPriority || a.Priority >= firstPriority+2*setPriorities {
		return false
	}
	f.Filters++
	major, number := netlink.MajorMinor(class)
	switch m := match(major); m {
	case fromDetour, returned:
		f.OwnsQdisc = f.OwnsQdisc || number == 1
	case fromPort, toPort:
		if port := (Port{number, m == toPort}); !slices.Contains(f.Ports, port) {
			f.Ports = append(f.Ports, port)
		}
	}
	if chain := (netlink.FilterAttrs{LinkIndex: a.LinkIndex, Parent: side, Priority: a.Priority}); !slices.Contains(f.chains, chain) {
		f.chains = append(f.chains, chain)
	}
	return true
}

// Remove deletes the filters, those that let packets by last.
func (f *Found) Remove(handle *netlink.Handle) (err error) {
	for _, chain := range slices.Backward(f.chains) {
		err = errors.Join(err, removeChain(handle, chain))
	}
	*f = Found{}
	return err
}

func removeChain(handle *netlink.Handle, chain netlink.FilterAttrs) error {
	for _, c := range []Classifier{U32, Flower} {
		// The kernel answers EINVAL if the chain is of the other kind.
		switch err := handle.FilterDel(&netlink.GenericFilter{FilterAttrs: chain, FilterType: string(c)}); {
		case err == nil, errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV):
			return nil
		case !errors.Is(err, unix.EINVAL):
			return err
		}
	}
	return nil // the qdisc is gone
}

// vacate returns the first priority of a set that is not in use. If a crash has
// left two, the later one is removed.
func (f *Found) vacate(handle *netlink.Handle) (base uint16, err error) {
	const second = firstPriority + setPriorities
	if !slices.ContainsFunc(f.chains, func(c netlink.FilterAttrs) bool { return c.Priority < second }) {
		return firstPriority, nil
	}
	later := Found{chains: slices.DeleteFunc(slices.Clone(f.chains), func(c netlink.FilterAttrs) bool { return c.Priority < second })}
	f.chains = slices.DeleteFunc(f.chains, func(c netlink.FilterAttrs) bool { return c.Priority >= second })
	return second, later.Remove(handle)
}

// A Set is our filters on one device.
type Set struct {
	Classifier Classifier
	Device     int
	Filters    int // how many it has added

	base    uint16
	out, in int // the near ends
}

func (s *Set) add(side uint32, r rule) error {
	for _, r.ipv6 = range []bool{false, true} {
		n, err := s.Classifier.add(s.Device, side, s.base, r)
		if err != nil {
			return err
		}
		s.Filters += n
	}
	return nil
}

// replace has build add the set's filters, and then removes the old ones.
func (s *Set) replace(handle *netlink.Handle, old *Found, build func() error) (err error) {
	s.Filters = 0
	if s.base, err = old.vacate(handle); err == nil {
		err = build()
	}
	if err != nil {
		return err
	}
	return old.Remove(handle)
}

// Divert puts an uplink's filters in the place of the old ones.
func (s *Set) Divert(handle *netlink.Handle, old *Found, out, in *Pair, ports []Port, ownsQdisc bool) error {
	s.out, s.in = out.Near.Attrs().Index, in.Near.Attrs().Index
	own := rule{match: fromDetour, indev: out.Near.Attrs().Name}
	if ownsQdisc {
		own.number = 1
	}
	return s.replace(handle, old, func() error {
		err := errors.Join(s.add(egress, own), s.add(ingress, rule{match: returned, number: own.number}), s.add(ingress, rule{match: toGroup}))
		for _, m := range []match{magic, fragments} {
			if err == nil {
				err = s.add(egress, rule{match: m, to: s.out, action: netlink.TCA_EGRESS_REDIR})
			}
		}
		for i := 0; err == nil && i < len(ports); i++ {
			err = s.AddPort(ports[i])
		}
		return err
	})
}

// AddPort diverts one more port of the uplink.
func (s *Set) AddPort(p Port) error {
	if p.Inbound {
		return s.add(ingress, rule{match: toPort, number: p.Number, to: s.in, action: netlink.TCA_EGRESS_REDIR})
	}
	return s.add(egress, rule{match: fromPort, number: p.Number, to: s.out, action: netlink.TCA_EGRESS_REDIR})
}

// Return has a near end hand what it receives to one side of the uplink.
func (s *Set) Return(handle *netlink.Handle, old *Found, uplink int, inbound bool) error {
	r := rule{match: anyUDP, to: uplink, action: netlink.TCA_EGRESS_REDIR}
	if inbound {
		r.action = netlink.TCA_INGRESS_REDIR
	}
	return s.replace(handle, old, func() error { return s.add(ingress, r) })
}
