package uplink

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
	"github.com/shaperd/shaperd/rtps"
)

const (
	patience = 10 * time.Second       // for what must happen
	moment   = 150 * time.Millisecond // for what must not
	port     = 7400
)

var (
	robot4, base4     = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	robot6, base6     = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	robotMAC, baseMAC = [6]byte{2, 0, 0, 0, 0, 1}, [6]byte{2, 0, 0, 0, 0, 2}

	writer = rtps.GUID{Prefix: rtps.Prefix{1, 2, 3}, Entity: 0x103}
)

// A rig is this namespace, the robot, joined by up0 to another, the base.
type rig struct {
	testing.TB
	opts        Options
	peer        *nstest.Peer
	robot, base *net.UDPConn
	port        *Port
	read        []packet.Frame // by receive, for frames
}

// onEachHook runs body in a new rig for each hook.
func onEachHook(t *testing.T, body func(*rig)) { onHooks(t, hookNames, body) }

func onBPFHooks(t *testing.T, body func(*rig)) { onHooks(t, []string{hookTCX, hookClsact}, body) }

// onEachKind is for what tcx and clsact do alike.
func onEachKind(t *testing.T, body func(*rig)) { onHooks(t, []string{hookClsact, hookMirred}, body) }

func onHooks(t *testing.T, hooks []string, body func(*rig)) {
	t.Parallel()
	for _, hook := range hooks {
		t.Run(hook, func(t *testing.T) {
			if nstest.Enter(t) {
				body(newRig(t, hook))
			}
		})
	}
}

func newRig(tb testing.TB, hook string) *rig {
	if hook == hookTCX && !kernelAtLeast(6, 6) {
		tb.Skip("tcx needs Linux 6.6")
	}
	r := &rig{TB: tb, peer: nstest.NewPeer(tb)}
	r.opts = Options{Interface: "up0", Hook: hook, Gate: true, Offload: true, StateDir: tb.TempDir()}
	r.robot = r.listen()
	r.peer.Do(func() { r.base = r.listen() })
	r.connect()
	tb.Cleanup(func() { _ = exec.Command("ip", "link", "del", "up0").Run() }) // a benchmark comes again
	return r
}

func kernelAtLeast(wantMajor, wantMinor int) bool {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name)
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return major*1000+minor >= wantMajor*1000+wantMinor
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) run(lines ...string) string {
	r.Helper()
	return nstest.Command(r, lines...)
}

func (r *rig) listen() *net.UDPConn {
	c, err := net.ListenUDP("udp", &net.UDPAddr{Port: port})
	r.must(err)
	r.Cleanup(func() { _ = c.Close() })
	r.setOption(c, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20)
	return c
}

func (r *rig) setOption(c *net.UDPConn, level, option, value int) {
	raw, err := c.SyscallConn()
	r.must(err)
	r.must(raw.Control(func(fd uintptr) { r.must(unix.SetsockoptInt(int(fd), level, option, value)) }))
}

func (r *rig) connect() {
	r.run("ip link add up0 address 02:00:00:00:00:01 type veth peer name up0 address 02:00:00:00:00:02 netns " + r.peer.Path())
	r.address()
	r.run("ip neigh add 192.0.2.2 lladdr 02:00:00:00:00:02 dev up0", "ip neigh add 2001:db8::2 lladdr 02:00:00:00:00:02 dev up0")
	r.peer.Command("ip neigh add 2001:db8::1 lladdr 02:00:00:00:00:01 dev up0")
}

func (r *rig) address() {
	// Without offload, the receiver verifies each checksum.
	setUp := func(host string) []string {
		return []string{
			"ethtool -K up0 tx off", "ip addr add 192.0.2." + host + "/24 dev up0",
			"ip addr add 2001:db8::" + host + "/64 dev up0 nodad", "ip link set up0 up",
		}
	}
	r.peer.Command(setUp("2")...)
	r.run(setUp("1")...)
	r.eventually("up0 to work", func() bool {
		return !strings.Contains(r.run("ip link show up0")+r.peer.Command("ip link show up0"), "DOWN")
	})
}

// connectByTUN replaces the Ethernet link with one that has no header.
func (r *rig) connectByTUN() {
	r.run("ip link del up0")
	tun := func() *os.File {
		d := device{name: "up0"}
		var err error
		d.fd, err = unix.Open(tunPath, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		r.must(err)
		r.must(d.create())
		f := os.NewFile(uintptr(d.fd), d.name)
		r.Cleanup(func() { _ = f.Close() })
		return f
	}
	near, far := tun(), (*os.File)(nil)
	r.peer.Do(func() { far = tun() })
	carry := func(to, from *os.File) {
		for b := make([]byte, maxPacket); ; {
			n, err := from.Read(b)
			if err != nil {
				return
			}
			_, _ = to.Write(b[:n])
		}
	}
	go carry(near, far)
	go carry(far, near)
	r.address()
}

// open starts a port that diverts until the test says otherwise.
func (r *rig) open() *Port {
	r.Helper()
	p, err := Open(r.opts)
	r.must(err)
	r.Cleanup(func() { r.must(p.Close(false)) })
	p.Renew(packet.Now() + time.Hour)
	if r.port = p; r.opts.Hook == hookMirred && !r.opts.Observe && p.Link().Up {
		r.introduce()
	}
	return p
}

func (r *rig) eventually(what string, ok func() bool) {
	r.Helper()
	for start := time.Now(); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > patience {
			r.Fatalf("waited in vain for %s", what)
		}
	}
}

func (r *rig) send(from *net.UDPConn, to netip.Addr, payload []byte) {
	r.Helper()
	_, err := from.WriteToUDPAddrPort(payload, netip.AddrPortFrom(to, port))
	r.must(err)
}

// receive returns nil if nothing comes in time.
func (r *rig) receive(c *net.UDPConn, within time.Duration) []byte {
	b := make([]byte, maxPacket)
	for deadline := time.Now().Add(within); time.Now().Before(deadline); {
		if r.opts.Hook == hookMirred { // which passes packets on while it is read
			r.readAhead()
		}
		r.must(c.SetReadDeadline(time.Now().Add(2 * time.Millisecond)))
		if n, err := c.Read(b); err == nil {
			return b[:n]
		}
	}
	return nil
}

func (r *rig) readAhead() {
	for r.port != nil && !r.port.closed {
		f, ok := r.port.Read()
		if !ok {
			return
		}
		f.IP = bytes.Clone(f.IP)
		r.read = append(r.read, f)
	}
}

func (r *rig) expect(c *net.UDPConn, want []byte) {
	r.Helper()
	within := patience
	if want == nil {
		within = moment
	}
	if got := r.receive(c, within); !bytes.Equal(got, want) {
		r.Fatalf("received %d bytes, %.64x; want %d bytes, %.64x", len(got), got, len(want), want)
	}
}

// frames reads n frames, and makes sure that there are no more.
func (r *rig) frames(n int) (all []packet.Frame) {
	r.Helper()
	for deadline := packet.Now() + patience; ; {
		if r.readAhead(); len(r.read) >= n || packet.Now() > deadline {
			break
		}
		r.port.Wait(deadline)
	}
	if all, r.read = r.read, nil; len(all) != n {
		r.Fatalf("read %d frames, want %d", len(all), n)
	}
	return all
}

func (r *rig) drain() {
	for more := true; more; {
		_, more = r.port.Read()
	}
}

func (r *rig) queue(f packet.Frame) {
	b := r.port.Buffer()
	for b == nil {
		r.port.Flush()
		b = r.port.Buffer()
	}
	r.port.Queue(append(b, f.IP...), f.Hop)
}

// forward sends frames on, as a pipeline that changes nothing would.
func (r *rig) forward(frames []packet.Frame) {
	r.Helper()
	for _, f := range frames {
		mendChecksum(f.IP)
		r.queue(f)
	}
	if !r.port.Flush() {
		r.Fatal("Flush is not done")
	}
}

// roundTrip checks that a message reaches the base through the port alone.
func (r *rig) roundTrip(to netip.Addr, message []byte, packets int) []packet.Frame {
	r.Helper()
	r.send(r.robot, to, message)
	frames := r.frames(packets)
	if got := r.receive(r.base, 10*time.Millisecond); got != nil {
		r.Fatal("a diverted message arrived by itself")
	}
	r.forward(frames)
	r.expect(r.base, message)
	r.frames(0)
	return frames
}

// mendChecksum computes the UDP checksum of a plain unfragmented packet.
func mendChecksum(ip []byte) {
	addresses, udp := ip[8:min(40, len(ip))], ip[min(40, len(ip)):]
	if ip[0]>>4 == 4 {
		if addresses, udp = ip[12:20], ip[20:]; binary.BigEndian.Uint16(ip[6:])&0x3fff != 0 {
			return
		}
	} else if ip[6] != unix.IPPROTO_UDP {
		return
	}
	udp[6], udp[7] = 0, 0
	sum := unix.IPPROTO_UDP + len(udp)
	for i, b := range append(bytes.Clone(addresses), udp...) {
		sum += int(b) << (8 * (1 - i%2))
	}
	binary.BigEndian.PutUint16(udp[6:], ^uint16(sum%0xffff))
}

var linkState = regexp.MustCompile(`state \w+`)

// host describes all that a port may change.
func (r *rig) host() string {
	files, _ := os.ReadDir(r.opts.StateDir)
	return linkState.ReplaceAllString(r.run("ip -o link", "tc qdisc", "tc filter show dev up0 ingress",
		"tc filter show dev up0 egress"), "") + fmt.Sprint(files)
}

func (r *rig) expectHost(want string) {
	r.Helper()
	if got := r.host(); got != want {
		r.Fatalf("the host is now\n%s\nand was\n%s", got, want)
	}
}

func header(sender rtps.Prefix) []byte {
	return append([]byte("RTPS\x02\x03\x01\x10"), sender[:]...)
}

func pattern(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i % 251)
	}
	return b
}

func data(entity rtps.EntityID, seq int64, size int) []byte {
	return (&rtps.Data{Writer: entity, Seq: seq, Payload: pattern(size)}).Append(header(writer.Prefix))
}

func dataFrag(seq int64, size uint16) []byte {
	d := rtps.Data{Writer: writer.Entity, Seq: seq, Payload: pattern(int(size)), FragmentSize: size, FirstFragment: 1, Fragments: 1, SampleSize: 1 << 20}
	return d.Append(header(writer.Prefix))
}

// nackFrag asks the writer for one fragment.
func nackFrag(seq int64, fragment uint32) []byte {
	b := rtps.AppendInfoDest(header(rtps.Prefix{9}), writer.Prefix)
	b = append(b, byte(rtps.KindNackFrag), 1, 32, 0, 0, 0, 1, 4)
	b = binary.BigEndian.AppendUint32(b, uint32(writer.Entity))
	for _, word := range []uint32{uint32(seq >> 32), uint32(seq), fragment, 1, 1 << 31, 7} {
		b = binary.LittleEndian.AppendUint32(b, word)
	}
	return b
}

// hidden is a nackFrag as the guard leaves it.
func hidden(nack []byte) []byte {
	nack = bytes.Clone(nack)
	nack[rtps.HeaderLength+rtps.InfoDestLength] = byte(rtps.KindPad)
	return nack
}

func (r *rig) bpf() *bpfHook { return r.port.hook.(*bpfHook) }
