package lab

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Transfer starts an endless TCP transfer to another host, with the named
// congestion control, and returns a count of the bytes that have arrived.
func (h *Host) Transfer(to *Host, congestion string) (arrived func() int64) {
	h.net.t.Helper()
	near, far := h.ConnectTCP(to)
	socket, err := near.(*net.TCPConn).SyscallConn()
	h.net.check(err, "reach the transfer's socket")
	var choice error
	err = socket.Control(func(fd uintptr) {
		choice = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
	})
	h.net.check(errors.Join(err, choice), "choose "+congestion)

	var count atomic.Int64
	var running sync.WaitGroup
	running.Go(func() {
		for block, err := make([]byte, 64<<10), error(nil); err == nil; {
			_, err = near.Write(block)
		}
	})
	running.Go(func() {
		for block := make([]byte, 64<<10); ; {
			n, err := far.Read(block)
			if count.Add(int64(n)); err != nil {
				return
			}
		}
	})
	h.net.t.Cleanup(func() {
		near.Close()
		far.Close()
		running.Wait()
	})
	return count.Load
}

// QueueMulticastApart gives multicast frames toward the host a slow, hidden queue
// of their own, as an access point does. It replaces the host's Link.
func (h *Host) QueueMulticastApart(rate int64) {
	h.net.t.Helper()
	h.queueApart("ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00", 1e9, rate, false)
}

// QueueFairly makes UDP toward the host take turns with all else, in hidden queues
// that share a rate, as a router with fq_codel does. It replaces the host's Link.
func (h *Host) QueueFairly(rate int64) {
	h.net.t.Helper()
	h.queueApart("meta l4proto udp", rate, rate, true)
}

func (h *Host) queueApart(match string, total, apart int64, turns bool) {
	h.SetLink(Link{Modem: true})
	own, rest := apart, total-apart
	if turns {
		own, rest = 8, 8 // both borrow all that they send, and so take turns
	}
	const class = "tc class add dev %s parent %s classid %s htb rate %dbit ceil %dbit burst %d cburst %d quantum 1514\n"
	script := fmt.Sprintf("tc qdisc replace dev %s root handle 1: htb default 2\n", h.Name)
	burst := func(rate int64) int64 { return max(rate/8/500, 3200) }
	script += fmt.Sprintf(class, h.Name, "1:", "1:1", total, total, burst(total), burst(total))
	script += fmt.Sprintf(class, h.Name, "1:1", "1:2", rest, total, burst(rest), burst(total))
	script += fmt.Sprintf(class, h.Name, "1:1", "1:3", own, apart, burst(own), burst(apart))
	script += fmt.Sprintf("tc qdisc add dev %s parent 1:2 pfifo limit 1000\ntc qdisc add dev %[1]s parent 1:3 pfifo limit 100\n", h.Name)
	script += fmt.Sprintf(`nft -f - <<'END'
table netdev apart_%s {
	chain classify {
		type filter hook egress device %[1]q priority -10
		%s meta priority set 1:3
	}
}
END
`, h.Name, match)
	h.limited = true
	h.net.Air.Sh(script)
}
