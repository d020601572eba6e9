package uplink

import (
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
)

// ringSlots is the most frames that the ring holds.
const ringSlots = 4096

// onEachFilter runs body with each filter that the device may have, at an MTU
// that allows frames too long for the ring.
func onEachFilter(t *testing.T, body func(*rig)) {
	t.Parallel()
	for _, filter := range []struct {
		name       string
		gate, ring bool
	}{{"gate and ring", true, true}, {"ring", false, true}, {"gate", true, false}, {"none", false, false}} {
		t.Run(filter.name, func(t *testing.T) {
			if !nstest.Enter(t) {
				return
			}
			r := newRig(t, hookAuto)
			r.opts.Gate, r.opts.Offload = filter.gate, filter.ring
			r.run("ip link set up0 mtu 9000")
			if p := r.open(); (r.bpf().ring != nil) != filter.ring || (p.Gate() != nil) != filter.gate {
				t.Fatalf("ring %t, gate %t", r.bpf().ring != nil, p.Gate() != nil)
			}
			body(r)
		})
	}
}

// numbered is a datagram that says at both ends which it is.
func numbered(sender, n, size int) []byte {
	mark := binary.BigEndian.AppendUint32(nil, uint32(sender<<24|n))
	return append(append(append(header(writer.Prefix), mark...), pattern(size)...), mark...)
}

// nextNumbered waits for a frame as the pipeline does, and fails if it sleeps through one.
func (r *rig) nextNumbered() (sender, n int) {
	r.Helper()
	for deadline := packet.Now() + patience; packet.Now() < deadline; r.port.Wait(deadline) {
		f, ok := r.port.Read()
		if !ok {
			continue
		}
		mark := int(binary.BigEndian.Uint32(f.IP[len(f.IP)-4:]))
		sender, n = mark>>24, mark&(1<<24-1)
		payload := f.IP[20+udpHeader:]
		if string(payload) != string(numbered(sender, n, len(payload)-len(numbered(0, 0, 0)))) {
			r.Fatalf("a frame is damaged: %x", f.IP)
		}
		return sender, n
	}
	r.Fatal("no frame ended the wait")
	return 0, 0
}

func TestFramesOfEverySizeArrive(t *testing.T) {
	onEachFilter(t, func(r *rig) {
		for size := range 1600 {
			r.send(r.robot, base4, numbered(0, size, size))
			if _, n := r.nextNumbered(); n != size {
				r.Fatalf("read frame %d, want %d", n, size)
			}
		}
		if s := r.port.Stats(); s != (packet.Stats{}) {
			r.Errorf("stats: %+v", s)
		}
	})
}

// Each sender runs ahead of the reader by a window: by one frame, so that the
// reader is always about to sleep, or by more than the ring holds.
func TestEachSendersFramesKeepTheirOrder(t *testing.T) {
	const frames = 2500
	onEachFilter(t, func(r *rig) {
		for _, window := range []int{1, 1500} {
			var senders sync.WaitGroup
			var credits [2]chan struct{}
			for sender := range credits {
				c, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(base4, port)))
				r.must(err)
				r.Cleanup(func() { _ = c.Close() })
				credits[sender] = make(chan struct{}, window)
				senders.Go(func() {
					random := rand.New(rand.NewPCG(uint64(sender), uint64(window)))
					for n := range frames {
						credits[sender] <- struct{}{}
						size := random.IntN(1400)
						if random.IntN(200) == 0 {
							size += 4000
						}
						if _, err := c.Write(numbered(sender, n, size)); err != nil {
							r.Error(err)
						}
					}
				})
			}
			var due [len(credits)]int
			for range len(credits) * frames {
				sender, n := r.nextNumbered()
				if n != due[sender] {
					r.Fatalf("window %d: sender %d's frame %d came in place of %d", window, sender, n, due[sender])
				}
				due[sender]++
				<-credits[sender]
			}
			senders.Wait()
		}
		if s := r.port.Stats(); s != (packet.Stats{}) {
			r.Errorf("stats: %+v", s)
		}
	})
}

func TestOverflowLosesTheNewestAndCountsThem(t *testing.T) {
	onEachFilter(t, func(r *rig) {
		const burst = ringSlots + deviceQueue + 10
		for n := range burst {
			r.send(r.robot, base4, numbered(0, n, 8))
		}
		lost, want := int(r.port.Stats().ReadDrops), 10
		if r.bpf().ring == nil {
			want += ringSlots
		}
		if lost < want || lost > want+40 {
			r.Fatalf("%d frames lost, want about %d", lost, want)
		}
		for due := range burst - lost {
			if _, n := r.nextNumbered(); n != due {
				r.Fatalf("frame %d came in place of %d", n, due)
			}
		}

		// The ring takes frames again, once it has given up on the lost ones.
		for range 100 {
			r.frames(0)
		}
		r.send(r.robot, base4, numbered(0, 0, 8))
		queued, err := unix.Poll([]unix.PollFd{{Fd: int32(r.port.device.fd), Events: unix.POLLIN}}, 0)
		r.must(err)
		if (queued == 0) != (r.bpf().ring != nil) {
			r.Errorf("%d frames are in the device's queue", queued)
		}
		r.frames(1)
	})
}

func TestWaitEndsForAFrameThatCameBeforeIt(t *testing.T) {
	onEachFilter(t, func(r *rig) {
		r.port.Wait(packet.Now()) // uses up the wake from opening
		r.send(r.robot, base4, numbered(0, 0, 8))
		deadline := packet.Now() + patience
		if r.port.Wait(deadline); packet.Now() >= deadline {
			r.Error("slept through a frame")
		}
	})
}
