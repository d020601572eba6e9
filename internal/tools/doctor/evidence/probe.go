package evidence

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const (
	// Pings add at most this part to what DDS exchanges with a host, and a few
	// small ones a second whatever that is.
	probeShare = 0.1
	probeTick  = 10 * time.Millisecond
	leastEvery = 200 * time.Millisecond
	// A train is large pings sent together. The slowest link on the way spaces
	// them out, which shows its rate even where no sender can feel its queue.
	trainLength = 4
	trainEvery  = 150 * time.Millisecond
	leastTrains = 3

	echoHeader = 8
	smallPing  = 64 // with its IP header
	maxPings   = math.MaxUint16
	// unanswered is how long a ping to a host that has answered none may be under
	// way before it counts as lost.
	unanswered = 1500 * time.Millisecond
)

type pingKind int

const (
	small pingKind = iota
	large
	fragmented
)

type ping struct {
	kind           pingKind
	size, train    int
	left, returned time.Time
}

// A prober pings one host through one interface.
type prober struct {
	to  netip.Addr
	mtu int
	id  uint16
	// The watch sets these from the traffic: its bytes, its largest packet, and
	// whether it has IP fragments.
	bytes, largest atomic.Int64
	fragments      atomic.Bool

	mu    sync.Mutex
	pings []ping // by sequence number
}

func newProber(to netip.Addr, mtu int) *prober {
	return &prober{to: to, mtu: mtu, id: uint16(rand.Uint32())}
}

// run pings until ctx ends. A host that cannot be pinged has no pings.
func (p *prober) run(ctx context.Context, device string) {
	network, to := "ip4:icmp", p.to
	if to.Is6() {
		network, to = "ip6:ipv6-icmp", to.WithZone(device)
	}
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) {
			err = errors.Join(unix.BindToDevice(int(fd), device), unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1))
		}), err)
	}}
	conn, err := dialer.DialContext(ctx, network, to.String())
	if err != nil {
		return
	}
	var receiver sync.WaitGroup
	defer receiver.Wait()
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })() // a send may be waiting for room
	receiver.Go(func() { p.receive(conn.(*net.IPConn)) })

	var spent, train int
	var lastSmall, lastTrain time.Time
	send := func(kind pingKind, size int) {
		spent += size
		p.send(conn, ping{kind: kind, size: size, train: train})
	}
	for pause(ctx, probeTick) {
		budget, size := int(probeShare*float64(p.bytes.Load()))-spent, min(int(p.largest.Load()), p.mtu)
		if budget >= smallPing || time.Since(lastSmall) >= leastEvery {
			lastSmall = time.Now()
			send(small, smallPing)
		}
		if size > smallPing && budget >= trainLength*size && time.Since(lastTrain) >= trainEvery {
			lastTrain, train = time.Now(), train+1
			for range trainLength {
				send(large, size)
			}
			if p.fragments.Load() {
				send(fragmented, p.mtu+smallPing)
			}
		}
	}
}

func (p *prober) send(conn net.Conn, q ping) {
	kind, header := icmp.Type(ipv4.ICMPTypeEcho), ipv4.HeaderLen
	if p.to.Is6() {
		kind, header = ipv6.ICMPTypeEchoRequest, ipv6.HeaderLen
	}
	p.mu.Lock()
	seq := len(p.pings)
	body := icmp.Echo{ID: int(p.id), Seq: seq, Data: make([]byte, q.size-header-echoHeader)}
	message, err := (&icmp.Message{Type: kind, Body: &body}).Marshal(nil)
	if err != nil || seq >= maxPings {
		p.mu.Unlock()
		return
	}
	q.left = time.Now()
	p.pings = append(p.pings, q)
	p.mu.Unlock()
	_, _ = conn.Write(message) // one that is refused is lost
}

func (p *prober) receive(conn *net.IPConn) {
	reply := byte(ipv4.ICMPTypeEchoReply)
	if p.to.Is6() {
		reply = byte(ipv6.ICMPTypeEchoReply)
	}
	buffer, control := make([]byte, 128), make([]byte, 64)
	for {
		n, controls, _, _, err := conn.ReadMsgIP(buffer, control)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		b := buffer[:max(n, 0)] // any other error is an ICMP error, reported once
		if p.to.Is4() && n > 0 {
			b = b[min(4*int(b[0]&0xf), n):]
		}
		if len(b) < echoHeader || b[0] != reply || binary.BigEndian.Uint16(b[4:]) != p.id {
			continue
		}
		p.mu.Lock()
		if seq := int(binary.BigEndian.Uint16(b[6:])); seq < len(p.pings) && p.pings[seq].returned.IsZero() {
			p.pings[seq].returned = arrival(control[:controls])
		}
		p.mu.Unlock()
	}
}

// measure fills in what the pings show, at the end of the watch.
func (peer *Peer) measure(pings []ping, end time.Time) {
	var trips []time.Duration
	trains := map[int][]ping{}
	settled := end.Add(-unanswered)
	for _, q := range pings {
		switch {
		case q.returned.IsZero():
		case q.kind == small:
			trips = append(trips, max(q.returned.Sub(q.left), 0))
		case q.kind == large:
			trains[q.train] = append(trains[q.train], q)
		}
	}
	if len(trips) > 0 {
		peer.LeastTrip, peer.UsualTrip = slices.Min(trips), median(trips)
		settled = end.Add(-slices.Max(trips) - leastEvery)
	}
	for _, q := range pings {
		if count := [...]*Count{&peer.Small, &peer.Large, &peer.Fragmented}[q.kind]; q.left.Before(settled) {
			if count.Sent++; q.returned.IsZero() {
				count.Lost++
			}
		}
	}
	var rates []float64
	for _, train := range trains {
		if span := train[len(train)-1].returned.Sub(train[0].returned); len(train) > 1 {
			rates = append(rates, bitRate((len(train)-1)*train[0].size, max(span, time.Microsecond).Seconds()))
		}
	}
	if len(rates) >= leastTrains {
		peer.Capacity = median(rates)
	}
}
