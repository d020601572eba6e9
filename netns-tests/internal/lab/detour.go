package lab

import (
	"net"
	"os"
	"time"

	"github.com/mdlayher/socket"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const detourDelay = 5 * time.Millisecond

func detourName(port string) string { return port + "-late" }

// startDetour stands in for netem, which not every kernel has: frames that are
// forwarded to a TAP device return to the host's port after detourDelay.
func (h *Host) startDetour() {
	h.net.t.Helper()
	tap := &netlink.Tuntap{
		LinkAttrs:  netlink.LinkAttrs{Name: detourName(h.Name)},
		Mode:       netlink.TUNTAP_MODE_TAP,
		Flags:      netlink.TUNTAP_NO_PI,
		Queues:     1,
		NonPersist: true,
	}
	var out *socket.Conn
	h.net.Air.Do(func() error {
		port, err := net.InterfaceByName(h.Name)
		if err != nil {
			return err
		}
		if out, err = socket.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0, "detour", nil); err != nil {
			return err
		}
		h.net.t.Cleanup(func() { out.Close() })
		if err := out.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, secondPass); err != nil {
			return err
		}
		if err := out.Bind(&unix.SockaddrLinklayer{Ifindex: port.Index}); err != nil {
			return err
		}
		if err := netlink.LinkAdd(tap); err != nil {
			return err
		}
		h.net.t.Cleanup(func() { tap.Fds[0].Close() })
		return netlink.LinkSetUp(tap)
	})
	go delayFrames(tap.Fds[0], out)
}

func delayFrames(in *os.File, out *socket.Conn) {
	for buffer := make([]byte, 1<<16); ; {
		n, err := in.Read(buffer)
		if err != nil {
			return
		}
		frame := append([]byte(nil), buffer[:n]...)
		time.AfterFunc(detourDelay, func() {
			_, _ = out.Write(frame) // a full queue drops it like any other frame
		})
	}
}
