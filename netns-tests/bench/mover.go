package main

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/uplink"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// The mover shows what is left of shaperd's cost without its core. It takes
// packets from the same hook, and sends them on as they are by the same socket.
// It is this binary under another name.
const moverName = "bench-mover"

func init() {
	if len(os.Args) == 2 && os.Args[0] == moverName {
		fmt.Fprintln(os.Stderr, move(os.Args[1]))
		os.Exit(1)
	}
}

func (t *trial) startMover(rate int64) {
	self, err := os.Executable()
	t.check(err)
	p := t.Robot.Start(&exec.Cmd{Path: self, Args: []string{moverName, fmt.Sprint(rate)}})
	t.Eventually(10*time.Second, "the mover", func() bool { return strings.Contains(p.Stdout(), "moving") })
	t.shaper = p
}

// move returns only if it cannot start.
func move(bitsPerSecond string) error {
	rate, err := strconv.ParseInt(bitsPerSecond, 10, 64)
	if err != nil {
		return err
	}
	port, err := uplink.Open(uplink.Options{Interface: lab.Uplink, Offload: true})
	if err != nil {
		return err
	}
	port.Renew(packet.Now())
	fmt.Println("moving")
	for m := (mover{port: port, rate: rate}); ; {
		m.turn(packet.Now())
	}
}

type mover struct {
	port  *uplink.Port
	rate  int64
	queue list.Deque[packet.Frame]
	spare list.Free[packet.Frame]
	paid  time.Duration // when what was sent has had its time
	heard time.Duration // when the last frame came
	drop  bool          // the present burst
}

func (m *mover) turn(now time.Duration) {
	const (
		batch    = 3 * time.Millisecond
		burstGap = 10 * time.Millisecond // longer pauses lie between samples
		full     = 200                   // frames
	)
	m.port.Renew(now + packet.RenewEvery) // as a dozing pipeline does
	m.paid = max(m.paid, now-2*batch)
	read := 0
	for f, ok := m.port.Read(); ok; f, ok = m.port.Read() {
		if read, now = read+1, packet.Now(); now-m.heard > burstGap {
			m.drop = m.queue.Len() > full
		}
		switch m.heard = now; {
		case f.Inbound || m.drop && m.queue.Len() > 0:
		case m.queue.Len() == 0 && m.paid <= now:
			m.send(&f)
		default:
			kept := m.spare.Get()
			kept.IP, kept.Hop = append(kept.IP[:0], f.IP...), f.Hop
			m.queue.Push(kept)
		}
	}
	for ; m.queue.Len() > 0 && m.paid <= now; m.queue.Remove(0) {
		f := m.queue.At(0)
		m.send(f)
		m.spare.Put(f)
	}
	switch m.port.Flush(); {
	case m.queue.Len() > 0:
		m.port.Nap(m.paid + batch)
	case read >= 4:
		m.port.Nap(packet.Now() + 100*time.Microsecond) // as the pipeline does
	default:
		m.port.Wait(now + packet.DozeTime)
	}
}

func (m *mover) send(f *packet.Frame) {
	buf := m.port.Buffer()
	for ; buf == nil; buf = m.port.Buffer() {
		m.port.Flush()
	}
	m.port.Queue(append(buf, f.IP...), f.Hop)
	m.paid += time.Duration(int64(len(f.IP)+m.port.Link().Overhead) * 8 * int64(time.Second) / m.rate)
}
