package discovery

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/support/nstest"
)

func TestHostNetwork(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	peer := nstest.NewPeer(t)
	nstest.Command(t, "ip link add up0 type veth peer eth0 netns "+peer.Path(), "ip link add side0 type veth peer side1",
		"ip addr add 192.0.2.1/24 dev up0", "ip addr add 2001:db8::1/64 dev up0 nodad", "ip link set up0 addrgenmode none",
		"ip addr add fe80::1/64 dev up0 nodad", "ip addr add 198.51.100.1/24 dev side0", "ip link set up0 up", "ip link set side0 up")
	peer.Command("ip addr add 192.0.2.2/24 dev eth0", "ip addr add 2001:db8::2/64 dev eth0 nodad", "ip link set eth0 addrgenmode none",
		"ip addr add fe80::2/64 dev eth0 nodad", "ip link set eth0 up")
	taken, err := net.ListenUDP("udp", &net.UDPAddr{Port: firstAskPort})
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	n, err := openNetwork([]string{"absent0", "up0"})
	if err != nil {
		t.Fatal(err)
	}
	defer n.close()

	for addr, want := range map[string][2]bool{"192.0.2.1": {true, false}, "fe80::1": {true, false}, "198.51.100.2": {false, false}, "192.0.2.2": {false, true}} {
		if via, ok := n.route(netip.MustParseAddr(addr)); !ok || via.own != want[0] || !via.own && via.shaped != want[1] {
			t.Errorf("route to %s: %+v, %v", addr, via, ok)
		}
	}
	for _, addr := range []string{"203.0.113.1", "192.0.2.255"} {
		if via, ok := n.route(netip.MustParseAddr(addr)); ok {
			t.Errorf("route to %s: %+v, want none", addr, via)
		}
	}
	if n.sockets().reads(netip.AddrPortFrom(robotAddr, firstAskPort)) {
		t.Error("the process's own socket is listed")
	}
	for i, addr := range []string{"192.0.2.2", "2001:db8::2", "fe80::2", "239.255.0.1", "ff02::ffff:239.255.0.1"} {
		expectEcho(t, n, peer, netip.AddrPortFrom(netip.MustParseAddr(addr), uint16(7400+i)))
	}
}

// expectEcho checks that a datagram reaches the peer, and that the peer can
// answer at the address that the route gives.
func expectEcho(t *testing.T, n network, peer *nstest.Peer, to netip.AddrPort) {
	t.Helper()
	var conn *net.UDPConn
	var err error
	peer.Do(func() {
		if !to.Addr().IsMulticast() {
			conn, err = net.ListenUDP("udp", &net.UDPAddr{Port: int(to.Port())})
		} else if link, _ := net.InterfaceByName("eth0"); link != nil {
			conn, err = net.ListenMulticastUDP("udp", link, net.UDPAddrFromAddrPort(to))
		}
	})
	via, ok := n.route(to.Addr())
	if err != nil || !ok || !via.shaped {
		t.Fatalf("%v: route %+v, %v", to, via, err)
	}
	defer conn.Close()
	n.send([]byte("hello"), to, via)
	_ = conn.SetDeadline(time.Now().Add(5 * time.Second))
	_, from, err := conn.ReadFromUDPAddrPort(make([]byte, 16))
	if err != nil || from.Addr().Unmap().WithZone("") != via.reply.Addr() || from.Port() != firstAskPort+1 {
		t.Fatalf("%v: came from %v, want %v: %v", to, from, via.reply, err)
	}
	if _, err := conn.WriteToUDPAddrPort([]byte("answer"), from); err != nil {
		t.Fatal(err)
	}
	answer := ""
	for deadline := time.Now().Add(5 * time.Second); answer == "" && time.Now().Before(deadline); time.Sleep(roundTick) {
		n.receive(func(_ netip.AddrPort, payload []byte) { answer = string(payload) })
	}
	if answer != "answer" {
		t.Errorf("%v: answered %q", to, answer)
	}
}
