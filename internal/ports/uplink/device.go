package uplink

import (
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
)

const (
	tunPath     = "/dev/net/tun"
	deviceQueue = 16384 // packets; it takes the bursts that overflow the ring
	maxPacket   = 40 + 65535
)

// A device is the private TUN. It lasts as long as its descriptor, and its name
// follows from the uplink's, so it is also the lock on that interface.
type device struct {
	nl    *netlink.Handle
	name  string
	fd    int // kept out of the runtime's poller, which would wake for each packet
	frame [bpf.StampSize + maxPacket]byte
}

func deviceName(uplink string) string {
	if name := "shp-" + uplink; len(name) < unix.IFNAMSIZ {
		return name
	}
	return fmt.Sprintf("shp-%08x", crc32.ChecksumIEEE([]byte(uplink)))
}

func openDevice(nl *netlink.Handle, uplink string) (*device, error) {
	fd, err := unix.Open(tunPath, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	switch {
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV):
		return nil, fmt.Errorf("open %s: %w: run \"modprobe tun\" (CONFIG_TUN), or give the container that device", tunPath, err)
	case err != nil:
		return nil, fmt.Errorf("open %s: %w: run as root, or let this user read and write it", tunPath, err)
	}
	d := &device{nl: nl, name: deviceName(uplink), fd: fd}
	if err = d.create(); err == nil {
		return d, nil
	}
	d.close()
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("another shaperd is already running on %s (it holds %s): stop it first", uplink, d.name)
	}
	return nil, err
}

// awaitDevice is openDevice, but waits for a holder that only tidies up, which
// leaves the device down.
func awaitDevice(nl *netlink.Handle, uplink string) (*device, error) {
	for range 100 {
		if held, _ := findLink(nl, deviceName(uplink)); held == nil || held.Attrs().Flags&net.FlagUp != 0 {
			break
		}
		time.Sleep(settleTime)
	}
	return openDevice(nl, uplink)
}

func (d *device) create() error {
	request, err := unix.NewIfreq(d.name)
	if err == nil {
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_TUN_EXCL)
		err = unix.IoctlIfreq(d.fd, unix.TUNSETIFF, request)
	}
	if err != nil {
		return fmt.Errorf("create %s: %w", d.name, err)
	}
	return nil
}

// link returns the device, making it again if somebody has deleted it.
func (d *device) link() (netlink.Link, error) {
	link, err := findLink(d.nl, d.name)
	if link != nil || err != nil {
		return link, err
	}
	if err := d.create(); err != nil {
		return nil, err
	}
	return d.nl.LinkByName(d.name)
}

// byIndex is all that netlink needs to name an interface.
func byIndex(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

func (d *device) up(link netlink.Link) error {
	// These only save work: no address, qdisc or checksum is of use here.
	_ = d.nl.LinkSetIP6AddrGenMode(link, detour.AddrGenModeNone)
	_ = d.nl.LinkSetMulticastOff(link)
	_ = d.nl.QdiscReplace(&netlink.GenericQdisc{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT}, QdiscType: "noqueue",
	})
	_ = unix.IoctlSetInt(d.fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM)

	err := errors.Join(d.nl.LinkSetMTU(link, 65535), d.nl.LinkSetTxQLen(link, deviceQueue), d.nl.LinkSetUp(link))
	if err != nil {
		return fmt.Errorf("set up the private device: %w", err)
	}
	return nil
}

func (d *device) filter(program int) error {
	return unix.IoctlSetPointerInt(d.fd, unix.TUNSETFILTEREBPF, program)
}

// Dequeue implements bpf.Queue. It never blocks, so the scheduler need not hear of it.
func (d *device) Dequeue() []byte {
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(d.fd), uintptr(unsafe.Pointer(&d.frame)), uintptr(len(d.frame)))
	if errno != 0 || n == 0 {
		return nil
	}
	return d.frame[:n]
}

// dropped counts frames that met a full queue or the gate, or went by the ring.
func (d *device) dropped() uint64 {
	link, err := d.nl.LinkByName(d.name)
	if err != nil || link.Attrs().Statistics == nil {
		return 0
	}
	return link.Attrs().Statistics.TxDropped
}

func (d *device) close() { _ = unix.Close(d.fd) }
