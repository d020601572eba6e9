package netnstests

import (
	"bytes"
	"io"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
	"github.com/shaperd/shaperd/rtps"
)

// closedConfig holds all user data until a trigger.
const closedConfig = `
interfaces: [{name: eth0, rate: 47.5mbit}]
topics: [{match: "*", controller: on_demand}]
`

func TestHeadersAreKept(t *testing.T) {
	t.Parallel()
	const ttl, dscp, size = 17, 46, 20_000
	for name, c := range map[string]struct{ network, from, to string }{
		"IPv4":           {"udp4", "192.0.2.77:4321", "192.0.2.2:7411"},
		"IPv4 multicast": {"udp4", "192.0.2.77:4321", "239.255.0.1:7401"},
		"IPv6":           {"udp6", "[2001:db8::77]:4321", "[2001:db8::2]:7411"},
		"IPv6 multicast": {"udp6", "[2001:db8::77]:4321", "[ff1e::1]:7401"},
	} {
		t.Run(name, func(t *testing.T) {
			n := lab.Test(t)
			// Second addresses, which a lookup of the route would not all choose.
			n.Robot.Sh("ip address add 192.0.2.77/24 dev eth0; ip address add 2001:db8::77/64 dev eth0 nodad preferred_lft 0")
			n.Robot.Shaperd("--rate", "47.5mbit")
			from, to := netip.MustParseAddrPort(c.from), netip.MustParseAddrPort(c.to)
			conn := n.Robot.ListenUDP(c.network, c.from)
			if v4, v6 := ipv4.NewPacketConn(conn), ipv6.NewPacketConn(conn); from.Addr().Is4() {
				must(t, v4.SetTTL(ttl), v4.SetMulticastTTL(ttl), v4.SetTOS(dscp<<2))
			} else {
				must(t, v6.SetHopLimit(ttl), v6.SetMulticastHopLimit(ttl), v6.SetTrafficClass(dscp<<2))
			}

			capture, before := n.Robot.Capture(), n.Robot.Wire()
			sample := rtps.Data{Writer: 0x103, Seq: 1, Payload: pattern(size), SampleSize: size}
			_, err := conn.WriteToUDPAddrPort(sample.Append(rtps.Header{Version: 0x203, Prefix: rtps.Prefix{1}}.Append(nil)), to)
			must(t, err)
			n.Eventually(patience, "the sample to leave", func() bool { return n.Robot.Wire().Since(before).SentBytes > size })

			got := make([]byte, size)
			for _, p := range capture.Packets() {
				for _, data := range p.UserData() {
					if p.Src != from || p.Dst != to || p.TTL != ttl || p.DSCP != dscp {
						t.Fatalf("sent from %v to %v with TTL %d and DSCP %d", p.Src, p.Dst, p.TTL, p.DSCP)
					}
					copy(got[data.Offset():], data.Payload)
				}
			}
			if !bytes.Equal(got, sample.Payload) {
				t.Error("the pieces on the wire do not make up the sample")
			}
			if faults := capture.Faults(); len(faults) > 0 {
				t.Errorf("tshark finds bad packets: %q", faults)
			}
		})
	}
}

func TestMulticast(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		const count = 10
		images := lab.Topic{Name: "rt/image", Size: 100_000, Hz: 20, Reliable: true, KeepAll: true}
		reader := lab.Node{Stack: stack, Sub: []lab.Topic{images}, Multicast: true}
		n.Robot.Shaperd("--rate", "47.5mbit")
		subs := []*lab.Peer{n.Base.Peer(reader), n.AddHost("laptop").Peer(reader)}
		pub := n.Robot.Publisher(stack, images)
		lab.Connect(pub, subs...)

		capture := n.Robot.Capture()
		pub.Write(images, count)
		for _, sub := range subs {
			sub.Expect(images, count, patience)
		}
		toGroup := 0
		for _, p := range capture.Packets() {
			for _, data := range p.UserData() {
				if p.Dst.Addr().IsMulticast() {
					toGroup += len(data.Payload)
				}
			}
		}
		if toGroup < count*images.Size {
			t.Errorf("%d bytes went to the group, want all %d", toGroup, count*images.Size)
		}
		if count := n.Robot.Fragments(); count != 0 {
			t.Errorf("%d IP fragments on the wire", count)
		}
	})
}

// At 100 kbit/s none of this could arrive in time, were it shaped.
func TestOtherTrafficIsUntouched(t *testing.T) {
	n := lab.Test(t)
	shaperd := n.Robot.Shaperd("--rate", "100kbit")

	for network, base := range map[string]netip.Addr{"udp4": n.Base.Addr, "udp6": n.Base.Addr6} {
		in, out := n.Base.ListenUDP(network, ":7411"), n.Robot.ListenUDP(network, ":7410")
		must(t, in.SetReadDeadline(time.Now().Add(patience)))
		for _, size := range []int{0, 3, 100, 60_000} {
			for range 10 {
				want, got := pattern(size), make([]byte, size+1)
				_, err := out.WriteToUDPAddrPort(want, netip.AddrPortFrom(base, 7411))
				must(t, err)
				length, err := in.Read(got)
				if err != nil || !bytes.Equal(got[:length], want) {
					t.Fatalf("a %s datagram of %d bytes did not arrive as sent: %v", network, size, err)
				}
			}
		}
	}
	if n.Robot.Fragments() == 0 {
		t.Error("large datagrams left without IP fragments")
	}

	up, down := n.Robot.ConnectTCP(n.Base)
	want := bytes.Repeat([]byte("RTPS"), 1<<20)
	go func() {
		defer up.Close()
		_, _ = up.Write(want) // the reader judges
	}()
	must(t, down.SetReadDeadline(time.Now().Add(patience)))
	if got, err := io.ReadAll(down); err != nil || !bytes.Equal(got, want) {
		t.Errorf("TCP delivered %d of %d bytes: %v", len(got), len(want), err)
	}

	if link := shaperd.Status().Links[0]; link.OfferedBytes != 0 {
		t.Errorf("shaperd was offered %d bytes of it", link.OfferedBytes)
	}
}

func TestDeliveryWithinTheHostIsUntouched(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		// Best effort, so that nothing waits for the remote reader.
		scans := lab.Topic{Name: "rt/scan", Size: 5000, Hz: 20, Depth: 100}
		reader := lab.Node{Stack: stack, Sub: []lab.Topic{scans}, Multicast: true}
		shaperd := n.Robot.ShaperdConfig(closedConfig)
		local, remote := n.Robot.Peer(reader), n.Base.Peer(reader)
		pub := n.Robot.Publisher(stack, scans)
		lab.Match(pub, local, remote)
		lab.Connect(pub, local)

		pub.Write(scans, 10)
		local.Expect(scans, 10, patience)
		if got := remote.Samples(scans); len(got) > 0 {
			t.Fatalf("samples %v passed a closed controller", got)
		}
		shaperd.CLI("trigger", "on_demand")
		remote.Expect(scans, 10, patience)
		if got := local.Settle(scans, quiet); !got.Are(1, 10) {
			t.Errorf("after the release the local reader has %v, want 1-10", got)
		}
	})
}

func pattern(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i % 251)
	}
	return b
}

func must(t *testing.T, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}
