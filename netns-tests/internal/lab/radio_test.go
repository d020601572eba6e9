package lab

import (
	"encoding/binary"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/support/radio"
)

// A busy machine only makes frames later, so these tests bound times from below.
// What the model had delivered by a given time bounds them from above.

const frameBytes = 1000

// stream is numbered UDP datagrams, in frames of frameBytes, from host to host.
type stream struct {
	net     *Network
	in, out *net.UDPConn
	target  netip.AddrPort
	buffer  []byte
}

func newStream(from, to *Host) *stream {
	s := &stream{net: from.net, in: to.ListenUDP("udp4", ":9000"), out: from.ListenUDP("udp4", ":0")}
	s.target, s.buffer = netip.AddrPortFrom(to.Addr, 9000), make([]byte, frameBytes-14-20-8)
	s.net.check(s.in.SetReadBuffer(4<<20), "size the buffer")
	return s
}

func (s *stream) send(count int) {
	for i := range uint32(count) {
		binary.BigEndian.PutUint32(s.buffer, i)
		_, err := s.out.WriteToUDPAddrPort(s.buffer, s.target)
		s.net.check(err, "send")
	}
}

func (s *stream) receive() (number int) {
	s.net.check(s.in.SetReadDeadline(time.Now().Add(patience)), "set a deadline")
	_, err := s.in.Read(s.buffer)
	s.net.check(err, "receive")
	return int(binary.BigEndian.Uint32(s.buffer))
}

// quietRadio returns a radio that carries only a stream, in one direction.
func quietRadio(t *testing.T, up bool) (r *Radio, s *stream, set func(radio.Config), stats func() radio.Stats) {
	n := Test(t)
	for _, h := range n.hosts {
		h.Sh("echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6")
	}
	r = n.Base.AddRadio(1)
	from, to := n.Robot, n.Base
	set, stats = func(c radio.Config) { r.Set(radio.Link{Up: c}) }, func() radio.Stats { return r.Stats().Up }
	if !up {
		from, to = to, from
		set, stats = func(c radio.Config) { r.Set(radio.Link{Down: c}) }, func() radio.Stats { return r.Stats().Down }
	}
	s = newStream(from, to)
	s.send(1) // finds the neighbour
	s.receive()
	return r, s, set, stats
}

func TestRadioKeepsItsRateAndDelay(t *testing.T) {
	t.Parallel()
	const count, each, delay = 400, time.Millisecond, 100 * time.Millisecond
	for name, up := range map[string]bool{"up": true, "down": false} {
		t.Run(name, func(t *testing.T) {
			_, s, set, stats := quietRadio(t, up)
			set(radio.Config{Rate: frameBytes * 8 * int64(time.Second/each), Delay: delay})
			before, start := stats(), Now()
			s.send(count)
			s.net.Eventually(patience, "the frames", func() bool { return stats().Sent-before.Sent >= count })
			sent := Now()
			for i := range count {
				if got := s.receive(); got != i {
					t.Fatalf("frame %d came in place of %d", got, i)
				}
				if took, least := Now()-start, delay+time.Duration(i+1)*each; took < least {
					t.Fatalf("frame %d came after %v, want %v", i, took, least)
				}
				due := min(int((Now()-sent-delay)/each), count)
				if got := stats().Delivered - before.Delivered; got < due {
					t.Fatalf("%d frames have crossed, want %d by now", got, due)
				}
			}
		})
	}
}

func TestRadioDropsWhatItShould(t *testing.T) {
	t.Parallel()
	const count = 1500
	for name, c := range map[string]struct {
		up          bool
		config      radio.Config
		least, most int // frames that arrive
		runs        int // the most gaps among them
	}{
		"loss up":   {true, radio.Config{Loss: 0.2}, 1140, 1260, count},
		"loss down": {false, radio.Config{Loss: 0.2}, 1140, 1260, count},
		"runs":      {true, radio.Config{Loss: 0.2, LossRun: 10}, 1000, 1400, 50},
		"outage":    {true, radio.Config{Outage: radio.Outage{For: time.Hour}}, 0, 0, 0},
		"policer":   {true, radio.Config{Policer: radio.Policer{Rate: 8, Burst: 64 * frameBytes}}, 64, 64, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r, s, set, stats := quietRadio(t, c.up)
			set(c.config)
			before := stats()
			s.send(count)
			s.net.Eventually(patience, "the frames", func() bool { return stats().Sent-before.Sent >= count })
			arrived := stats().Delivered - before.Delivered
			runs, next := 0, 0
			for range arrived {
				number := s.receive()
				if number != next {
					runs++
				}
				next = number + 1
			}
			if arrived < c.least || arrived > c.most || runs > c.runs || r.Stats().Missed > 0 {
				t.Errorf("%d frames arrived, with %d gaps; want %d to %d, with at most %d: %+v", arrived, runs, c.least, c.most, c.runs, r.Stats())
			}
		})
	}
}

func TestTCPBridgeSendsTheNewest(t *testing.T) {
	n := Test(t)
	n.Base.AddRadio(1).Set(radio.Uplink(radio.Config{Rate: 8e6, Delay: 5 * time.Millisecond}))
	const count = 50
	camera := Topic{Name: "rt/a", Size: 100_000, Hz: 100} // ten times the link
	log := Topic{Name: "rt/b", Size: 2000, KeepAll: true}
	newest, all := n.Robot.TCPBridge(n.Base, camera), n.Robot.TCPBridge(n.Base, log)
	newest.Write(count)
	all.Write(count)
	n.Eventually(patience, "the last samples", func() bool {
		return all.Samples().Are(1, count) && len(newest.Samples().Where(func(s Sample) bool { return s.Seq == count })) == 1
	})
	if got := newest.Samples(); len(got) > count/3 || got.Age(0.1) < 100*time.Millisecond {
		t.Errorf("received %v, the fastest in %v; want a few, that took the link's 100 ms", got, got.Age(0.1))
	}
}
