package relay

import (
	"encoding/binary"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/packet"
)

// timerSlack is how late the kernel may wake the thread that waits.
const timerSlack = 5 * time.Microsecond

// one is what wake adds to the event.
var one = binary.NativeEndian.AppendUint64(nil, 1)

// A waiter sleeps in ppoll, whose timeout is finer than the runtime's timers.
type waiter struct {
	watched []unix.PollFd // the event comes first
	count   [8]byte       // what is read from the event
	precise sync.Once
	mu      sync.Mutex // keeps wake from a descriptor that was closed and reused
	event   int
}

func newWaiter() (*waiter, error) {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	return &waiter{event: fd, watched: []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}}, nil
}

// watch adds a descriptor to the next wait.
func (w *waiter) watch(fd int, events int16) {
	w.watched = append(w.watched, unix.PollFd{Fd: int32(fd), Events: events})
}

func (w *waiter) wait(deadline time.Duration) {
	w.precise.Do(func() { _ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0, 0, 0) })
	for {
		timeout := unix.NsecToTimespec(int64(min(max(deadline-packet.Now(), 0), time.Hour)))
		if _, err := unix.Ppoll(w.watched, &timeout, nil); err != unix.EINTR {
			break
		}
	}
	if w.watched[0].Revents != 0 {
		_, _ = unix.Read(int(w.watched[0].Fd), w.count[:])
	}
	w.watched = w.watched[:1]
}

func (w *waiter) wake() {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, _ = unix.Write(w.event, one) // fails only when closed
}

func (w *waiter) close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	fd := w.event
	if w.event = -1; fd < 0 {
		return nil
	}
	return unix.Close(fd)
}
