package relay

import (
	"bytes"
	"net"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
)

const patience = 5 * time.Second

// A peer is a sender or a destination.
type peer struct {
	*net.UDPConn
	t    testing.TB
	addr netip.AddrPort
}

func newPeer(t testing.TB, addr string) peer {
	t.Helper()
	c, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(addr)))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return peer{c, t, unmap(c.LocalAddr().(*net.UDPAddr).AddrPort())}
}

func (p peer) send(to netip.AddrPort, payload []byte) {
	if _, err := p.WriteToUDPAddrPort(payload, to); err != nil {
		p.t.Fatal(err)
	}
}

func (p peer) expect(want []byte) (from netip.AddrPort) {
	p.t.Helper()
	_ = p.SetReadDeadline(time.Now().Add(patience))
	got := make([]byte, maxIP)
	n, from, err := p.ReadFromUDPAddrPort(got)
	if err != nil || !bytes.Equal(got[:n], want) {
		p.t.Fatalf("%s received %d bytes, want the %d sent; %v", p.addr, n, len(want), err)
	}
	return from
}

// unprivileged opens a relay on a thread that has no capabilities.
func unprivileged(t testing.TB, listen string, to ...netip.AddrPort) *Port {
	t.Helper()
	var p *Port
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends
		var none [2]unix.CapUserData
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
		if err == nil {
			p, err = Open(Options{Listen: netip.MustParseAddrPort(listen), To: to})
		}
		done <- err
	}()
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = p.Close(false) })
	return p
}

func next(t testing.TB, p *Port) []byte {
	for deadline := packet.Now() + patience; packet.Now() < deadline; p.Wait(deadline) {
		if f, ok := p.Read(); ok {
			return f.IP
		}
	}
	t.Fatal("nothing to read")
	return nil
}

func quiet(t testing.TB, p *Port) {
	t.Helper()
	p.Wait(packet.Now() + 30*time.Millisecond)
	if f, ok := p.Read(); ok {
		t.Errorf("read a packet of %d bytes, and expected none", len(f.IP))
	}
}

// forward passes on n frames, as the pipeline does.
func forward(t testing.TB, p *Port, n int) {
	for range n {
		ip := next(t, p)
		for p.Buffer() == nil {
			p.Flush()
		}
		p.Queue(append(p.Buffer(), ip...), packet.Hop{})
	}
	if !p.Flush() {
		t.Fatal("the kernel had no room")
	}
}

func TestFansOutWithNoPrivileges(t *testing.T) {
	a, b := newPeer(t, "127.0.0.1:0"), newPeer(t, "127.0.0.2:0")
	p, sender := unprivileged(t, "127.0.0.1:0", a.addr, b.addr), newPeer(t, "127.0.0.1:0")
	if p.Gate() != nil || p.Ledger() != nil {
		t.Error("it claims a gate or a ledger")
	}
	for _, size := range []int{0, 1, 1472, 65507} {
		payload := bytes.Repeat([]byte{byte(size)}, size)
		sender.send(p.Addr(), payload)
		forward(t, p, 2)
		a.expect(payload)
		b.expect(payload)
	}
	const burst = sendBatch + readBatch/2
	for i := range byte(burst) {
		sender.send(p.Addr(), []byte{i})
	}
	forward(t, p, 2*burst)
	for i := range byte(burst) {
		a.expect([]byte{i})
		b.expect([]byte{i})
	}
	if s := p.Stats(); s != (packet.Stats{}) {
		t.Errorf("counted %+v", s)
	}
}

func TestBothFamilies(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	v4, v6 := newPeer(t, "127.0.0.1:0"), newPeer(t, "[::1]:0")
	p, r := unprivileged(t, "[::]:7500", v4.addr, v6.addr), fragment.NewReassembler(1)
	for _, host := range []string{"127.0.0.1", "[::1]"} {
		newPeer(t, host+":0").send(netip.MustParseAddrPort(host+":7500"), []byte(host))
		for _, to := range []peer{v4, v6} {
			ip := next(t, p)
			if d, whole, err := r.Add(0, ip); !whole || d.Dst != to.addr || d.Src.Port() != 7500 || string(d.Payload) != host {
				t.Fatalf("read %+v, %v", d, err)
			}
			p.Queue(append(p.Buffer(), ip...), packet.Hop{})
			p.Flush()
			to.expect([]byte(host))
		}
	}
	largest := make([]byte, 65527)
	newPeer(t, "[::1]:0").send(netip.MustParseAddrPort("[::1]:7500"), largest)
	forward(t, p, 1)
	if v6.expect(largest); p.Stats().SendErrors != 1 {
		t.Error("a datagram too long for IPv4 was not counted")
	}
}

func TestDoesNotLoop(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	far := nstest.NewPeer(t)
	nstest.Command(t, "ip link add near type veth peer name far netns "+far.Path(), "ip addr add 192.0.2.1/24 dev near", "ip link set near mtu 1400 up")
	far.Command("ip addr add 192.0.2.2/24 dev far", "ip link set far up")
	var remote, remoteOther peer
	far.Do(func() { remote, remoteOther = newPeer(t, "192.0.2.2:9000"), newPeer(t, "192.0.2.2:9001") })
	local, self := newPeer(t, "192.0.2.1:9000"), netip.MustParseAddrPort("192.0.2.1:7500")
	p := unprivileged(t, "0.0.0.0:7500", remote.addr, local.addr, self)
	if mtu := p.PathMTU(remote.addr.Addr()); mtu != 1400 {
		t.Errorf("the path's MTU is %d, want 1400", mtu)
	}
	newPeer(t, "192.0.2.1:0").send(self, []byte("sample"))
	forward(t, p, 3)
	for _, dest := range []peer{remote, local} {
		dest.send(dest.expect([]byte("sample")), []byte("to its source"))
		dest.send(self, []byte("to the relay"))
	}
	remoteOther.send(self, []byte("from another port"))
	quiet(t, p)
	quiet(t, p)
}

func TestBackpressure(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	nstest.Command(t, "ip link add near type veth peer name far", "ip addr add 192.0.2.1/24 dev near", "ip link set near up", "ip link set far up",
		"ip neigh add 192.0.2.2 lladdr 02:00:00:00:00:02 dev near")
	slow, dead := netip.MustParseAddrPort("192.0.2.2:9000"), netip.MustParseAddrPort("192.0.2.3:9000")
	p := unprivileged(t, "127.0.0.1:0", slow, dead)
	send := func(to netip.AddrPort, most int) (sent int) {
		for ; sent < most; sent++ {
			ip, _ := wrap(make([]byte, headroom+1400), 1400, p.Addr(), to)
			if p.Queue(append(p.Buffer(), ip...), packet.Hop{}); !p.Flush() {
				break
			}
		}
		return sent
	}
	if n := send(dead, 2000); n != 2000 {
		t.Fatalf("a host that does not answer blocked the relay after %d packets", n)
	}
	nstest.Command(t, "tc qdisc add dev near root tbf rate 8kbit burst 2000 limit 10000000")
	before := p.Backlog()
	if send(slow, 2000) == 2000 || p.Backlog() < before+100_000 {
		t.Fatalf("a slow link did not push back; the backlog is %d", p.Backlog())
	}
	nstest.Command(t, "tc qdisc del dev near root")
	deadline := packet.Now() + patience
	if p.Wait(deadline); packet.Now() >= deadline || !p.Flush() || p.Stats().SendErrors != 0 {
		t.Errorf("the held packet did not leave: %+v", p.Stats())
	}
}

func TestWaitWakeAndRelease(t *testing.T) {
	p, sender := unprivileged(t, "127.0.0.1:0", newPeer(t, "127.0.0.1:0").addr), newPeer(t, "127.0.0.1:0")
	go p.Wake()
	p.Wait(packet.Never)
	deadline := packet.Now() + 5*time.Millisecond
	for waits := 1; packet.Now() < deadline; waits++ {
		// A wait may end early, but a Wake that stays in force would spin.
		if p.Wait(deadline); waits > 5 {
			t.Fatal("one Wake ended every wait")
		}
	}
	sender.send(p.Addr(), []byte("before"))
	p.Wait(packet.Never)
	p.Release()
	sender.send(p.Addr(), []byte("after"))
	if !bytes.HasSuffix(next(t, p), []byte("before")) {
		t.Error("Release lost what had come")
	}
	quiet(t, p)
	if s := p.Stats(); s.ReadDrops != 1 {
		t.Errorf("counted %+v, want one drop", s)
	}
	p.Renew(0)
	sender.send(p.Addr(), nil)
	next(t, p)
}

func TestRefusals(t *testing.T) {
	taken, at := newPeer(t, "127.0.0.1:0").addr, netip.MustParseAddrPort
	free := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.9"), taken.Port())
	for want, opts := range map[string]Options{
		"no destination":   {Listen: free},
		"already in use":   {Listen: taken, To: []netip.AddrPort{free}},
		"own address":      {Listen: free, To: []netip.AddrPort{free}},
		"listed twice":     {Listen: free, To: []netip.AddrPort{taken, taken}},
		"and a port":       {Listen: free, To: []netip.AddrPort{at("127.0.0.1:0")}},
		"address of this ": {To: []netip.AddrPort{taken}},
	} {
		if _, err := Open(opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestNoAllocation(t *testing.T) {
	p, sender := unprivileged(t, "127.0.0.1:0", newPeer(t, "127.0.0.1:0").addr), newPeer(t, "127.0.0.1:0")
	payload := make([]byte, 100)
	if n := testing.AllocsPerRun(100, func() {
		sender.send(p.Addr(), payload)
		p.Wake()
		p.Wait(packet.Never)
		forward(t, p, 1)
		p.Backlog()
	}); n != 0 {
		t.Errorf("%v allocations a packet", n)
	}
}

func FuzzHeaders(f *testing.F) {
	f.Add([]byte("RTPS"), false)
	f.Add(append([]byte{0x45, 9: 17}, make([]byte, 30)...), true)
	f.Fuzz(func(t *testing.T, b []byte, v6 bool) {
		if _, payload, ok := unwrap(b); ok && !bytes.HasSuffix(b, payload) {
			t.Fatal("the payload is not the packet's end")
		}
		to := netip.MustParseAddrPort(map[bool]string{false: "192.0.2.7:7500", true: "[2001:db8::7]:7500"}[v6])
		ip, fits := wrap(append(make([]byte, headroom), b...), len(b), to, to)
		if dst, payload, ok := unwrap(ip); fits && (!ok || dst != to || !bytes.Equal(payload, b)) {
			t.Fatalf("got %d bytes for %s back", len(payload), dst)
		}
	})
}
