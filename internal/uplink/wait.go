package uplink

import (
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/packet"
)

// timerSlack replaces the kernel's 50 µs, which is a packet's time at 240 Mbit/s.
const timerSlack = 5 * time.Microsecond

// A waiter puts the pipeline's thread to sleep.
type waiter struct {
	fds     [3]unix.PollFd // the event, the device and a full socket
	full    *int           // that socket, or -1
	timeout unix.Timespec
	scratch [8]byte
	precise bool // the thread's timer slack is set

	mu    sync.Mutex // keeps Wake from writing to a descriptor that was closed
	event int
}

func newWaiter(device int, full *int) (*waiter, error) {
	event, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	return &waiter{event: event, full: full, fds: [3]unix.PollFd{
		{Fd: int32(event), Events: unix.POLLIN},
		{Fd: int32(device), Events: unix.POLLIN},
		{Events: unix.POLLOUT},
	}}, nil
}

// Wait implements packet.Port. A signal may end it early.
func (w *waiter) Wait(deadline time.Duration) {
	if !w.precise {
		w.precise = true
		_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0, 0, 0)
	}
	now := packet.Now()
	if deadline <= now {
		return
	}
	w.timeout = unix.NsecToTimespec(int64(min(deadline-now, time.Hour)))
	w.fds[2].Fd = int32(*w.full)
	if n, _ := unix.Ppoll(w.fds[:], &w.timeout, nil); n <= 0 {
		return
	}
	if w.fds[1].Revents&unix.POLLERR != 0 { // the device was deleted, and is not back yet
		w.timeout = unix.NsecToTimespec(int64(min(deadline-now, settleTime)))
		_, _ = unix.Ppoll(w.fds[:1], &w.timeout, nil)
	}
	if w.fds[0].Revents != 0 {
		_, _ = unix.Read(int(w.fds[0].Fd), w.scratch[:])
	}
}

// Wake implements packet.Port.
func (w *waiter) Wake() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.event >= 0 {
		_, _ = unix.Write(w.event, eventIncrement[:])
	}
}

// eventIncrement is not zero in either byte order, and small in both.
var eventIncrement = [8]byte{3: 1}

func (w *waiter) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = unix.Close(w.event)
	w.event = -1
}
