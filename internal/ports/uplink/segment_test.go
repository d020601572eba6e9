package uplink

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
)

func routeTo(base netip.Addr) fragment.Route {
	return fragment.Route{Src: netip.AddrPortFrom(base.Prev(), port), Dst: netip.AddrPortFrom(base, port), TTL: 64}
}

func frameOn(route fragment.Route, size int, id uint32) packet.Frame {
	ip := append(make([]byte, route.Overhead()), data(writer.Entity, int64(id), size)...)
	route.Seal(ip, id, false)
	return packet.Frame{IP: ip, Hop: packet.Hop{Peer: baseMAC}}
}

// The wire shows the same bytes whether or not packets were joined on the way.
func TestRunsLeaveAsTheyWereQueued(t *testing.T) {
	inRig(t, func(r *rig) {
		p := r.open()
		var wire int
		r.peer.Do(func() {
			var err error
			wire, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, int(networkOrder(unix.ETH_P_ALL)))
			r.must(err)
		})
		defer unix.Close(wire)
		r.must(unix.SetsockoptInt(wire, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20))
		r.must(unix.SetsockoptTimeval(wire, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 10}))

		random, route, size, id := rand.New(rand.NewPCG(1, 2)), routeTo(base4), 1400, uint32(65500)
		messages, packets, buffer := 0, 0, make([]byte, maxPacket)
		for round := range 50 {
			var want [][]byte
			for ; p.Buffer() != nil; id++ {
				switch random.IntN(40) * min(round, 1) { // the first round is as long a run as can be
				case 1:
					route = routeTo([]netip.Addr{base4, base6}[random.IntN(2)])
				case 2:
					route.TOS += 4
				case 3:
					route.TTL--
				case 4:
					route.Src = netip.AddrPortFrom(route.Src.Addr(), route.Src.Port()+1)
				case 5:
					id++
				case 6, 7:
					size = 4 + 4*random.IntN(350)
				}
				f := frameOn(route, size, id)
				want = append(want, f.IP)
				r.queue(f)
			}
			messages, packets = messages+p.queued, packets+len(want)
			p.Flush()
			for len(want) > 0 {
				n, err := unix.Read(wire, buffer)
				if err == unix.EINTR || err == nil && plainHeaders(buffer[:n]) == 0 {
					continue
				}
				r.must(err)
				if !bytes.Equal(buffer[:n], want[0]) {
					r.Fatalf("sent %d bytes, %.60x; want %d, %.60x", n, buffer[:n], len(want[0]), want[0])
				}
				want = want[1:]
			}
		}
		if kernelAtLeast(6, 2) && messages > packets/3 {
			r.Errorf("%d packets took %d messages", packets, messages)
		}
	})
}

// measure reports the thread's CPU time for each packet, which includes the
// kernel's work up to the receiving socket.
func measure(b *testing.B, name string, packets int, step func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cpu := func() time.Duration {
		var ts unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &ts)
		return time.Duration(ts.Nano())
	}
	start := cpu()
	for range b.N {
		step()
	}
	b.ReportMetric(float64(cpu()-start)/float64(b.N*packets), name+"-ns/packet")
}

func BenchmarkSend(b *testing.B) {
	for _, nic := range []string{"off", "on"} {
		b.Run("nic-offload-"+nic, func(b *testing.B) {
			if !nstest.Enter(b) {
				return
			}
			r := newRig(b, hookAuto)
			r.run("ethtool -K up0 tx " + nic + " sg " + nic)
			p := r.open()
			var frames []packet.Frame
			for id := range uint32(batchPackets) {
				frames = append(frames, frameOn(routeTo(base4), 1400, id))
			}
			for _, p.gso = range []bool{false, p.gso} {
				measure(b, fmt.Sprint("runs-", p.gso), len(frames), func() {
					for _, f := range frames {
						r.queue(f)
					}
					p.Flush()
				})
			}
		})
	}
}

// BenchmarkDivert compares a publisher's send with the same send diverted and read.
func BenchmarkDivert(b *testing.B) {
	if !nstest.Enter(b) {
		return
	}
	r := newRig(b, hookAuto)
	message := data(writer.Entity, 1, 64000)
	const packets = 44
	measure(b, "direct", packets, func() { r.send(r.robot, base4, message) })
	r.open()
	measure(b, "diverted", packets, func() {
		r.send(r.robot, base4, message)
		r.drain()
	})
}
