package discovery

import (
	"net"
	"net/netip"
	"os/exec"
	"testing"

	"github.com/shaperd/shaperd/internal/support/nstest"
)

func TestSocketList(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	nstest.Command(t, "ip link set lo up", "ip addr add 2001:db8::1/128 dev lo nodad")
	must := func(conn *net.UDPConn, err error) *net.UDPConn {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return conn
	}
	at := func(s string) *net.UDPAddr { return net.UDPAddrFromAddrPort(netip.MustParseAddrPort(s)) }

	own := must(net.ListenUDP("udp4", at("0.0.0.0:7413")))
	defer own.Close()
	handOver(t,
		must(net.ListenUDP("udp4", at("0.0.0.0:7410"))),
		must(net.ListenUDP("udp4", at("127.0.0.2:7411"))),
		must(net.DialUDP("udp4", at("127.0.0.2:7412"), at("127.0.0.3:53"))),
		must(net.ListenUDP("udp", at("[::]:7414"))),
		must(net.ListenUDP("udp6", at("[2001:db8::1]:7415"))),
	)

	list := readSockets()
	for to, want := range map[string]bool{
		"192.0.2.1:7410": true, "[2001:db8::1]:7410": false, "127.0.0.2:7411": true, "192.0.2.1:7411": false,
		"127.0.0.2:7412": false, "127.0.0.2:7413": false, "[2001:db8::1]:7414": true, "192.0.2.1:7414": true,
		"[2001:db8::1]:7415": true, "[2001:db8::2]:7415": false,
	} {
		if got := list.reads(netip.MustParseAddrPort(to)); got != want {
			t.Errorf("%s: read %v, want %v", to, got, want)
		}
	}
}

// handOver leaves the sockets open in another process only, until the test ends.
func handOver(t *testing.T, conns ...*net.UDPConn) {
	t.Helper()
	holder := exec.Command("cat")
	for _, conn := range conns {
		file, err := conn.File()
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		defer file.Close()
		holder.ExtraFiles = append(holder.ExtraFiles, file)
	}
	stdin, err := holder.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := holder.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		stdin.Close()
		_ = holder.Wait()
	})
}
