package lab

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxUnsent is the most that a bridge leaves waiting in a socket.
	maxUnsent = 16 << 10
	// A sample begins with its number and the time of its writing.
	bridgeHeader = 16
)

// TCPBridge carries one topic over a TCP connection of its own. It stands for
// zenoh-bridge or foxglove_bridge at their best: BBR, little unsent data in the
// socket, and whenever that has room, the newest sample. Only a KeepAll topic has
// every sample sent. No DDS is involved.
type TCPBridge struct {
	// Congestion is "bbr", or the kernel's default if it lacks that.
	Congestion string

	topic   Topic
	out     *net.TCPConn
	socket  syscall.RawConn
	ended   context.Context
	running sync.WaitGroup

	mu      sync.Mutex
	samples Samples
}

// TCPBridge connects to another host. Give the link its delay first: BBR trusts
// the handshake's round trip for ten seconds.
func (h *Host) TCPBridge(to *Host, topic Topic) *TCPBridge {
	n := h.net
	n.t.Helper()
	topic.Size = max(topic.Size, bridgeHeader)
	near, far := h.ConnectTCP(to)
	ended, end := context.WithCancel(context.Background())
	b := &TCPBridge{topic: topic, out: near.(*net.TCPConn), ended: ended}
	n.t.Cleanup(func() {
		end()
		near.Close()
		far.Close()
		b.running.Wait()
		if slices.ContainsFunc(b.samples, func(s Sample) bool { return !s.Intact }) {
			n.t.Errorf("the TCP bridge delivered a corrupt sample of %s", topic.Name)
		}
	})
	var err, tuning error
	b.socket, err = b.out.SyscallConn()
	n.check(err, "reach the bridge's socket")
	err = b.socket.Control(func(fd uintptr) { tuning = b.tune(int(fd)) })
	n.check(errors.Join(err, tuning), "tune the bridge's socket")
	b.running.Go(func() { b.receive(far) })
	return b
}

func (b *TCPBridge) tune(fd int) (err error) {
	_ = unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr") // Congestion tells
	b.Congestion, err = unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	return errors.Join(err, unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, min(b.topic.Size, maxUnsent)))
}

// Write starts writing the samples 1 to count at the topic's rate. Call it once.
func (b *TCPBridge) Write(count int) {
	start, period := Now(), time.Duration(0)
	if b.topic.Hz > 0 {
		period = time.Duration(float64(time.Second) / b.topic.Hz)
	}
	written := func(seq int) time.Duration { return start + time.Duration(seq-1)*period }
	b.running.Go(func() {
		sample := make([]byte, b.topic.Size)
		for seq := 1; seq <= count; seq++ {
			select {
			case <-b.ended.Done():
				return
			case <-time.After(written(seq) - Now()):
			}
			if b.socket.Write(hasRoom) != nil {
				return // the scenario has ended
			}
			for !b.topic.KeepAll && seq < count && written(seq+1) <= Now() {
				seq++
			}
			binary.BigEndian.PutUint64(sample, uint64(seq))
			binary.BigEndian.PutUint64(sample[8:], uint64(written(seq)))
			copy(sample[bridgeHeader:], b.body(seq))
			if _, err := b.out.Write(sample); err != nil {
				return
			}
		}
	})
}

// hasRoom asks first, since a write would add to an unsent segment regardless.
func hasRoom(fd uintptr) bool {
	ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 0)
	return ready > 0 || err != nil
}

func (b *TCPBridge) body(seq int) []byte {
	return bytes.Repeat([]byte{byte(seq)}, b.topic.Size-bridgeHeader)
}

func (b *TCPBridge) receive(conn net.Conn) {
	in, sample := bufio.NewReader(conn), make([]byte, b.topic.Size)
	for {
		if _, err := io.ReadFull(in, sample); err != nil {
			return
		}
		now, seq := Now(), int(binary.BigEndian.Uint64(sample))
		age := now - time.Duration(binary.BigEndian.Uint64(sample[8:]))
		intact := bytes.Equal(sample[bridgeHeader:], b.body(seq))
		b.mu.Lock()
		b.samples = append(b.samples, Sample{Seq: seq, Size: len(sample), At: now, Age: age, Intact: intact})
		b.mu.Unlock()
	}
}

// Samples returns what has arrived so far.
func (b *TCPBridge) Samples() Samples {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.samples)
}
