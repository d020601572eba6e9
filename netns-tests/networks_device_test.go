package netnstests

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
	"github.com/shaperd/shaperd/rtps"
)

// openModem gives a host wwan0, an interface with no Ethernet header.
func openModem(t *testing.T, h *lab.Host, address netip.Addr) *os.File {
	tun := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: "wwan0"},
		Mode:      netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true,
	}
	h.Do(func() error { return netlink.LinkAdd(tun) })
	t.Cleanup(func() { tun.Fds[0].Close() })
	h.Sh(fmt.Sprintf("ip address add %s/24 dev wwan0; ip link set wwan0 mtu 1280 up", address))
	return tun.Fds[0]
}

// forwardPackets copies the packets that pass, until a device is closed.
func forwardPackets(from, to *os.File, pass func(ip []byte) bool) {
	for buffer := make([]byte, 1<<16); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if pass(buffer[:n]) {
			_, _ = to.Write(buffer[:n]) // a failure is one more loss
		}
	}
}

func TestUplinkWithNoEthernetHeader(t *testing.T) {
	eachStackOnItsOwnHook(t, func(t *testing.T, n *lab.Network, stack lab.Stack, hook string) {
		n.Robot.Unplug()
		near, far := openModem(t, n.Robot, sideNear), openModem(t, n.Base, sideFar)
		var lossy atomic.Bool
		var fragments atomic.Int64
		random := rand.New(rand.NewPCG(6, 1))
		go forwardPackets(far, near, func([]byte) bool { return true })
		go forwardPackets(near, far, func(ip []byte) bool {
			if ip[0]>>4 == 4 && binary.BigEndian.Uint16(ip[6:])&0x3fff != 0 {
				fragments.Add(1)
			}
			return !lossy.Load() || random.IntN(20) > 0
		})
		shaperd := n.Robot.NewDaemon("--interface", "wwan0", "--rate", "47.5mbit", "--hook", hook)
		shaperd.Start()
		f := startFeed(t, n.Robot, unicastNode(stack, sideNear, sideFar), n.Base, unicastNode(stack, sideFar, sideNear))
		lossy.Store(true)
		f.expectRepaired(shaperd)
		if fragments.Load() != 0 {
			t.Errorf("%d IP fragments on the link", fragments.Load())
		}
	})
}

// Neither stack uses UDP GSO, so the test is the sender.
func TestSenderThatUsesUDPSegmentation(t *testing.T) {
	const samples, size = 40, 1000
	for _, hook := range []string{"tcx", "clsact"} {
		for _, network := range []string{"udp4", "udp6"} {
			t.Run(hook+"/"+network, func(t *testing.T) {
				n := lab.Test(t)
				n.Robot.Sh("ethtool -K eth0 tx on sg on gso on tx-udp-segmentation on")
				shaperd := n.Robot.Shaperd("--rate", "47.5mbit", "--hook", hook)
				sender, receiver := n.Robot.ListenUDP(network, ":0"), n.Base.ListenUDP(network, ":7411")
				to := netip.AddrPortFrom(map[string]netip.Addr{"udp4": n.Base.Addr, "udp6": n.Base.Addr6}[network], 7411)

				var burst []byte
				content := func(seq int64) []byte { return append([]byte{0, 1, 0, 0}, bytes.Repeat([]byte{byte(seq)}, size)...) }
				for seq := range int64(samples) {
					burst = sampleMessage(burst, madeUpWriter(1), rtps.Data{Seq: seq + 1, Payload: content(seq + 1)})
				}
				raw, err := sender.SyscallConn()
				must(t, err)
				must(t, raw.Control(func(fd uintptr) {
					err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, len(burst)/samples)
				}), err)
				_, err = sender.WriteToUDPAddrPort(burst, to)
				must(t, err, receiver.SetReadDeadline(time.Now().Add(patience)))

				buffer := make([]byte, 1<<16)
				for next := int64(1); next <= samples; {
					length, err := receiver.Read(buffer)
					must(t, err)
					for _, d := range (lab.Packet{Payload: buffer[:length]}).UserData() {
						if d.Seq != next || !bytes.Equal(d.Payload, content(next)) {
							t.Fatalf("want sample %d intact, got %d with %d bytes", next, d.Seq, len(d.Payload))
						}
						next++
					}
				}
				if got := shaperd.Status().Links[0]; got.OfferedSamples != samples || got.Drops.Total() != 0 {
					t.Errorf("want %d samples and no drop: %+v", samples, got)
				}
			})
		}
	}
}
