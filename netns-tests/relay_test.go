package netnstests

import (
	"bytes"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// The robot's firewall points the writer's user data at the relay, as a
// locator in its config would. Discovery goes by itself.
func TestRelayCutsForSeveralSubscribers(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		scans := lab.Topic{Name: "rt/scan", Size: 30_000, Hz: 20, KeepAll: true}
		pub, sub := n.Robot.Publisher(stack, scans), n.Base.Subscriber(stack, scans)
		capture := n.Robot.Capture()
		lab.Connect(pub, sub)
		var reader lab.Packet
		for _, p := range capture.Packets() {
			if len(p.UserData()) > 0 {
				reader = p
			}
		}
		recorder := n.AddHost("laptop").ListenUDP("udp4", ":7600")
		shaperd := n.Robot.ShaperdConfig(fmt.Sprintf("relays: [{listen: '127.0.0.1:7500', to: ['%s', '192.0.2.3:7600'], mtu: 1280}]", reader.Dst))
		n.Robot.Sh(fmt.Sprintf(`sysctl -qw net.ipv4.conf.all.route_localnet=1
			nft add table ip relay
			nft add chain ip relay out '{ type nat hook output priority -100; }'
			nft add rule ip relay out udp sport %d udp dport %d dnat to 127.0.0.1:7500`, reader.Src.Port(), reader.Dst.Port()))
		n.Base.SetLink(lab.Link{DropFragments: true})

		pub.Write(scans, 5)
		sub.Expect(scans, 5, patience)
		if size := len(readUDP(t, recorder)); size > 1280-28 {
			t.Errorf("the second destination got a datagram of %d bytes", size)
		}
		if s := shaperd.Status().Links[0]; s.Kind != "relay" || s.SentSamples != 10 {
			t.Errorf("status: %+v", s)
		}
	})
}

func TestUnprivilegedRelayShapesAnyDatagram(t *testing.T) {
	n := lab.Test(t)
	first, second := n.Base.ListenUDP("udp4", ":7600"), n.Base.ListenUDP("udp4", ":7601")
	config := func(port int) string {
		return fmt.Sprintf("relays: [{listen: '127.0.0.1:7500', to: ['192.0.2.2:%d'], controller: on_demand}]", port)
	}
	shaperd := n.Robot.NewDaemon()
	shaperd.Args, shaperd.Wrapper = []string{"--config", shaperd.ConfigPath}, []string{"setpriv", "--bounding-set=-all", "--inh-caps=-all"}
	shaperd.WriteConfig(config(7600))
	shaperd.Start()
	if gate := shaperd.Status().Links[0].Gate; gate != "userspace" {
		t.Errorf("the gate is in %q", gate)
	}
	sender, want := n.Robot.ListenUDP("udp4", "127.0.0.1:0"), bytes.Repeat([]byte("not RTPS "), 1000)
	relay := func(to *net.UDPConn) {
		if _, err := sender.WriteToUDP(want, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 7500}); err != nil {
			t.Fatal(err)
		}
		n.Eventually(patience, "the datagram to be held", func() bool { return shaperd.Status().Links[0].QueuedSamples == 1 })
		shaperd.CLI("trigger", "on_demand")
		if got := readUDP(t, to); !bytes.Equal(got, want) {
			t.Errorf("received %d bytes, which are not the %d sent", len(got), len(want))
		}
	}
	relay(first)
	shaperd.WriteConfig(config(7601))
	shaperd.CLI("reload")
	relay(second)
}

func readUDP(t *testing.T, c *net.UDPConn) []byte {
	t.Helper()
	b := make([]byte, 1<<16)
	if err := c.SetReadDeadline(time.Now().Add(patience)); err != nil {
		t.Fatal(err)
	}
	size, err := c.Read(b)
	if err != nil {
		t.Fatal(err)
	}
	return b[:size]
}
