package waiter

import (
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

// Pulse is a ticker for chores that go on while the daemon is idle. It ticks
// whenever packet.Now is a multiple of period, so that all chores and the dozing
// pipelines share one wake-up, and it leaves the runtime's monitor asleep.
func Pulse(period time.Duration) (ticks <-chan time.Time, stop func()) {
	file, err := openPulse(period)
	if err != nil {
		ticker := time.NewTicker(period) // which only costs more
		return ticker.C, ticker.Stop
	}
	out := make(chan time.Time, 1)
	conn, _ := file.SyscallConn() // fails only for a nil file
	go func() {
		var count uint64
		// This ends when the file is closed.
		_ = conn.Read(func(fd uintptr) (done bool) {
			if _, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&count)), 8); errno == 0 {
				select {
				case out <- time.Now():
				default:
				}
			}
			return false
		})
	}()
	return out, func() { _ = file.Close() }
}

func openPulse(period time.Duration) (*os.File, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	first := packet.Now().Truncate(period) + period
	times := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(first)), Interval: unix.NsecToTimespec(int64(period))}
	if err := unix.TimerfdSettime(fd, unix.TFD_TIMER_ABSTIME, &times, nil); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), "pulse"), nil
}
