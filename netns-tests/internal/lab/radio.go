package lab

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/support/radio"
)

const (
	// radioStep is the least time between a radio's rounds of work. Frames go by
	// the kernel's stamps on the way in, so it blurs only when they come out.
	radioStep = 500 * time.Microsecond
	// radioIdle is the longest, and so how long it takes to stop.
	radioIdle = 50 * time.Millisecond
	// RadioLate is how long after its time a frame counts as late.
	RadioLate = 5 * time.Millisecond
)

// Radio plays a radio.Link between the bridge and one host, in userspace:
//
//	bridge --- veth --- Radio --- the host's port --- eth0
//
// Up is toward the host. No sender can feel its buffer. Sizes are those of
// Ethernet frames. Like a Link, it spares ARP and neighbour discovery.
type Radio struct {
	net *Network

	mu       sync.Mutex
	up, down radioWay
	cpu      time.Duration
}

// RadioStats counts what a radio has done since it was added.
type RadioStats struct {
	Up, Down radio.Stats
	// Late counts the frames that a busy machine delivered over RadioLate after
	// their time, and Missed those that it lost.
	Late, Missed int
	CPU          time.Duration
}

// AddRadio puts a perfect radio before the host, until it is unplugged. Add it to
// a subscriber's host, before there is traffic. From then on, the host's Link
// harms only what comes out of the radio toward the host.
func (h *Host) AddRadio(seed uint64) *Radio {
	n := h.net
	n.t.Helper()
	near, far := h.Name+"-in", h.Name+"-br"
	n.Air.Sh(fmt.Sprintf(`ip link add name %[1]s mtu 65535 up type veth peer name %[2]s mtu 65535
		ethtool -K %[2]s tx off
		ip link set dev %[2]s master br0 up
		ip link set dev %[3]s nomaster`, near, far, h.Name))
	n.Eventually(startTimeout, h.Name+"'s radio", func() bool { return n.Air.running(near) && n.Air.running(far) })
	bridge, port := n.Air.openFrames(near), n.Air.openFrames(h.Name)
	r := &Radio{
		net:  n,
		up:   radioWay{from: bridge, to: port, channel: radio.NewChannel[[]byte](radio.Config{}, 2*seed)},
		down: radioWay{from: port, to: bridge, channel: radio.NewChannel[[]byte](radio.Config{}, 2*seed+1)},
	}
	var stop atomic.Bool
	var running sync.WaitGroup
	running.Go(func() { r.run(&stop) })
	n.t.Cleanup(func() {
		stop.Store(true)
		running.Wait()
	})
	return r
}

// Set replaces the link and keeps the frames on it. It returns the reading of Now
// from which the link's traces and outages count.
func (r *Radio) Set(link radio.Link) time.Duration {
	r.net.t.Helper()
	r.net.check(link.Up.Check(), "the radio's way up")
	r.net.check(link.Down.Check(), "the radio's way down")
	r.mu.Lock()
	defer r.mu.Unlock()
	r.work()
	now := Now()
	r.up.channel.Set(r.up.at(now), link.Up)
	r.down.channel.Set(r.down.at(now), link.Down)
	return now
}

// Stats returns the counts so far.
func (r *Radio) Stats() RadioStats {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.work()
	return RadioStats{
		Up: r.up.channel.Stats(r.up.clock), Down: r.down.channel.Stats(r.down.clock),
		Late: r.up.late + r.down.late, Missed: r.up.from.missed() + r.down.from.missed(), CPU: r.cpu,
	}
}

func (r *Radio) run(stop *atomic.Bool) {
	runtime.LockOSThread() // for good, as the thread's priority changes
	// A real link does not wait for the hosts' processors. Stats tell if this one did.
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Nice: -20, Runtime: uint64(radioStep / 2)}, 0) // a short time slice wakes sooner
	sockets := []unix.PollFd{{Fd: int32(r.up.from.fd), Events: unix.POLLIN}, {Fd: int32(r.down.from.fd), Events: unix.POLLIN}}
	for !stop.Load() {
		began := Now()
		r.mu.Lock()
		next, busy := r.work()
		r.cpu = readClock(unix.CLOCK_THREAD_CPUTIME_ID)
		r.mu.Unlock()

		watched := sockets
		if soonest := began + radioStep; busy || next <= soonest {
			watched, next = nil, soonest
		}
		timeout := unix.NsecToTimespec(int64(max(next-Now(), 0)))
		_, _ = unix.Ppoll(watched, &timeout, nil) // an early return costs only a round
	}
}

// work moves the frames that have come or are due. It returns when more will be
// due, and whether they came in a crowd.
func (r *Radio) work() (next time.Duration, busy bool) {
	now := Now()
	busy = r.up.take()+r.down.take() > 1
	return min(r.up.deliver(now), r.down.deliver(now)), busy
}

// radioWay is one direction.
type radioWay struct {
	from, to *frameSocket
	channel  *radio.Channel[[]byte]
	clock    time.Duration // the latest that the channel has been told
	late     int
}

// at keeps the channel's time from going back.
func (w *radioWay) at(t time.Duration) time.Duration {
	w.clock = max(w.clock, t)
	return w.clock
}

func (w *radioWay) take() (frames int) {
	return w.from.read(func(frame []byte, arrived time.Duration) {
		if findsNeighbour(frame) {
			w.to.write(frame)
		} else {
			w.channel.Send(w.at(arrived), len(frame), frame)
		}
	})
}

func (w *radioWay) deliver(now time.Duration) (next time.Duration) {
	for {
		frame, due, ok := w.channel.Receive(w.at(now))
		if !ok {
			break
		}
		if w.to.write(frame); Now()-due > RadioLate {
			w.late++
		}
	}
	w.to.flush()
	if next, ok := w.channel.Next(); ok {
		return min(next, now+radioIdle)
	}
	return now + radioIdle
}

// findsNeighbour reports whether a frame is ARP, or IPv6's equivalent.
func findsNeighbour(frame []byte) bool {
	const etherType, nextHeader, icmpType, solicit, advert = 12, 14 + 6, 14 + 40, 135, 136
	switch binary.BigEndian.Uint16(frame[etherType:]) {
	case unix.ETH_P_ARP:
		return true
	case unix.ETH_P_IPV6:
		return len(frame) > icmpType && frame[nextHeader] == unix.IPPROTO_ICMPV6 && (frame[icmpType] == solicit || frame[icmpType] == advert)
	}
	return false
}
