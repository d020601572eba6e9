// Package waiter puts a data path to sleep, precisely and cheaply.
//
// An ordinary blocking system call sets the Go runtime's monitor polling every
// 20 µs, which costs more than the packets do. So a short sleep is a raw ppoll,
// of which the runtime knows nothing, and a long one parks in the runtime's
// poller. The descriptors are in that poller only while parked: otherwise each
// packet would wake a second thread. Its deadline is a timerfd, since the
// runtime's timers are a millisecond late and wake the monitor too.
package waiter

import (
	"encoding/binary"
	"errors"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

const (
	// A raw sleep holds on to one of the runtime's processors, so it is short.
	longestRaw = 6 * time.Millisecond
	// After traffic that came within linger, more is expected as soon.
	linger = time.Millisecond
)

// A Waiter belongs to one goroutine, but for Wake.
type Waiter struct {
	watched []unix.PollFd // the event comes first
	busy    bool

	epoll   int
	timer   int      // in epoll
	file    *os.File // owns epoll
	conn    syscall.RawConn
	onReady func(uintptr) bool
	armed   bool
	until   time.Duration // the end of the sleep that is being armed

	mu    sync.Mutex // keeps Wake from a descriptor that was closed and reused
	event int
}

// New returns a Waiter that watches nothing yet.
func New() (*Waiter, error) {
	event, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	w := &Waiter{event: event, timer: -1, watched: []unix.PollFd{{Fd: int32(event), Events: unix.POLLIN}}}
	w.onReady = w.arm
	if w.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, errors.Join(os.NewSyscallError("epoll_create1", err), w.Close())
	}
	err = unix.SetNonblock(w.epoll, true) // which tells NewFile to use the poller
	if w.file = os.NewFile(uintptr(w.epoll), "epoll"); err == nil {
		w.conn, err = w.file.SyscallConn()
	}
	if err == nil {
		w.timer, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	}
	if err == nil {
		err = unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, w.timer, &unix.EpollEvent{Events: unix.EPOLLIN})
	}
	if err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

// Watch adds a descriptor to the next Wait.
func (w *Waiter) Watch(fd int, events int16) {
	w.watched = append(w.watched, unix.PollFd{Fd: int32(fd), Events: events})
}

// Wait returns when a watched descriptor is ready, after Wake, or at the
// deadline, a reading of packet.Now. It may return early. It reports whether a
// descriptor is in error.
func (w *Waiter) Wait(deadline time.Duration) (failed bool) {
	start := packet.Now()
	switch span := deadline - start; {
	case span <= longestRaw:
		w.poll(span)
	case w.busy:
		w.busy = w.poll(linger)
	default:
		w.park(min(deadline, start+time.Hour))
		w.busy = w.poll(0) && packet.Now()-start < linger
	}
	for _, fd := range w.watched {
		failed = failed || fd.Revents&unix.POLLERR != 0
	}
	if w.watched[0].Revents != 0 {
		var count uint64
		_, _, _ = unix.RawSyscall(unix.SYS_READ, uintptr(w.watched[0].Fd), uintptr(unsafe.Pointer(&count)), 8)
	}
	w.watched, w.watched[0].Revents = w.watched[:1], 0
	return failed
}

// poll reports whether a descriptor became ready. The runtime's signal to
// preempt the goroutine ends it early.
func (w *Waiter) poll(span time.Duration) bool {
	timeout := unix.NsecToTimespec(int64(max(span, 0)))
	n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL,
		uintptr(unsafe.Pointer(&w.watched[0])), uintptr(len(w.watched)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
	return errno == 0 && n > 0
}

// park sleeps in the runtime's poller. Its errors only end the sleep early.
func (w *Waiter) park(until time.Duration) {
	w.until = until
	_ = w.conn.Read(w.onReady)
	if w.armed {
		w.control(unix.EPOLL_CTL_DEL)
		w.armed = false
	}
}

// arm is called by the poller: once before it sleeps, and once when it wakes.
func (w *Waiter) arm(uintptr) (done bool) {
	if w.armed {
		return true
	}
	w.armed = true
	expiry := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(w.until))}
	return unix.TimerfdSettime(w.timer, unix.TFD_TIMER_ABSTIME, &expiry, nil) != nil || !w.control(unix.EPOLL_CTL_ADD)
}

func (w *Waiter) control(op int) (ok bool) {
	ok = true
	for _, fd := range w.watched {
		event := unix.EpollEvent{Events: uint32(fd.Events)}
		ok = unix.EpollCtl(w.epoll, op, int(fd.Fd), &event) == nil && ok
	}
	return ok
}

var one = binary.NativeEndian.AppendUint64(nil, 1)

// Wake ends the present Wait, or else the next. Any goroutine may call it.
func (w *Waiter) Wake() {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, _ = unix.Write(w.event, one) // fails only when closed
}

// Close frees the descriptors. Wake may still be called.
func (w *Waiter) Close() (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.event < 0 {
		return nil
	}
	if w.file != nil {
		err = w.file.Close()
	}
	if w.timer >= 0 {
		err = errors.Join(err, unix.Close(w.timer))
	}
	err, w.event = errors.Join(err, unix.Close(w.event)), -1
	return err
}
