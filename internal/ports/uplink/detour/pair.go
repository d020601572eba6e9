package detour

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// AddrGenModeNone keeps IPv6 from giving a device an address.
const AddrGenModeNone = 1

// A Pair is two veth devices. Filters redirect to the near one and from it, and
// sockets are bound to the far one.
type Pair struct{ Near, Far netlink.Link }

// FindPair returns the pair whose near end has the given name, or nil.
func FindPair(nl *netlink.Handle, near string) (*Pair, error) {
	link, err := nl.LinkByName(near)
	if errors.As(err, new(netlink.LinkNotFoundError)) || err == nil && link.Type() != "veth" {
		return nil, nil
	}
	p := &Pair{Near: link}
	if err == nil {
		p.Far, err = nl.LinkByIndex(link.Attrs().ParentIndex)
	}
	if err != nil {
		return nil, fmt.Errorf("look up %s: %w", near, err)
	}
	return p, nil
}

// MakePair returns the pair of these names, which is down if it is new.
func MakePair(nl *netlink.Handle, near, far string) (*Pair, error) {
	if p, err := FindPair(nl, near); p != nil || err != nil {
		return p, err
	}
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU, attrs.HardwareAddr = near, 65535, plainMAC
	veth := netlink.NewVeth(attrs)
	veth.PeerName = far
	if err := nl.LinkAdd(veth); err != nil {
		return nil, Needs(fmt.Errorf("create %s: %w", near, err), "CONFIG_VETH")
	}
	return FindPair(nl, near)
}

// plainMAC is the address of a near end whose uplink has none.
var plainMAC = net.HardwareAddr{2, 's', 'h', 'p', 0, 1}

// Up readies both ends, unless they are up.
func (p *Pair) Up(nl *netlink.Handle) error {
	for _, end := range []netlink.Link{p.Near, p.Far} {
		if end.Attrs().Flags&net.FlagUp != 0 {
			continue
		}
		// The host is to have nothing of its own to say here.
		_ = nl.LinkSetIP6AddrGenMode(end, AddrGenModeNone)
		err := errors.Join(nl.LinkSetMulticastOff(end), nl.LinkSetARPOff(end))
		if end == p.Near {
			err = errors.Join(err, finishPackets(end.Attrs().Name))
		}
		if err = errors.Join(err, nl.LinkSetUp(end)); err != nil {
			return fmt.Errorf("set up %s: %w", end.Attrs().Name, err)
		}
		end.Attrs().Flags |= net.FlagUp
	}
	return nil
}

// Mimic gives the near end an uplink's address, so that what is put back there is
// taken for this host's as it was the first time.
func (p *Pair) Mimic(nl *netlink.Handle, mac net.HardwareAddr) error {
	if len(mac) != len(plainMAC) {
		mac = plainMAC
	}
	if bytes.Equal(p.Near.Attrs().HardwareAddr, mac) {
		return nil
	}
	return nl.LinkSetHardwareAddr(p.Near, mac)
}

// finishPackets turns off a device's checksum offload, so that the kernel fills in
// checksums and splits UDP GSO before a socket sees the packet.
func finishPackets(name string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [16]byte
	}{value: &[2]uint32{unix.ETHTOOL_STXCSUM, 0}}
	copy(request.name[:], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("turn off checksum offload: %w", errno)
	}
	return nil
}

// Needs names the kernel option, if the error is the kernel's for a kind of
// device, qdisc, filter or action that it does not have.
func Needs(err error, option string) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("the kernel lacks %s", option)
	}
	return err
}
