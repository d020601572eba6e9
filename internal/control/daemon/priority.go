package daemon

import (
	"os"
	"runtime"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const favouredNice = -15

// favourThreads asks the kernel to run this process promptly. A pacer that
// wakes late loses rate that it may not make up in a burst, and a robot's cores
// are busy. It is only a wish: a niceness that the operator chose stays, and
// without CAP_SYS_NICE only the short time slice (Linux 6.12) is granted.
// Threads that start later inherit both. It reports whether it set the niceness.
func favourThreads() (niced bool) {
	const slice = 500 * time.Microsecond
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		attr, err := unix.SchedGetAttr(id, 0)
		if err != nil || attr.Policy != unix.SCHED_NORMAL {
			continue
		}
		attr.Runtime = uint64(slice)
		_ = unix.SchedSetAttr(id, attr, 0)
		if attr.Nice == 0 {
			attr.Nice = favouredNice
			niced = unix.SchedSetAttr(id, attr, 0) == nil || niced
		}
	}
	return niced
}

// A courtesy gives up the niceness that favourThreads set, for the thread of one pipeline.
type courtesy struct {
	niced  *atomic.Bool
	thread int // that has given it up, or 0
}

// set is pipeline.Options.FlatOut. The goroutine may have moved to another thread
// since the last call. It also yields, since an equal share is too little for a
// reader that takes longer over a packet than the pipeline does.
func (c *courtesy) set(flatOut bool) {
	thread := 0
	if flatOut && c.niced.Load() {
		thread = unix.Gettid()
	}
	if thread != c.thread {
		renice(c.thread, 0, favouredNice)
		if c.thread = 0; renice(thread, favouredNice, 0) {
			c.thread = thread
		}
	}
	if flatOut {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
}

// renice leaves alone a thread that somebody else has changed. Its system calls
// are raw, to leave the runtime's monitor asleep.
func renice(thread, from, to int) bool {
	if thread == 0 {
		return false
	}
	old, _, errno := unix.RawSyscall(unix.SYS_GETPRIORITY, unix.PRIO_PROCESS, uintptr(thread), 0)
	if errno != 0 || 20-int(old) != from {
		return false
	}
	_, _, errno = unix.RawSyscall(unix.SYS_SETPRIORITY, unix.PRIO_PROCESS, uintptr(thread), uintptr(to))
	return errno == 0
}

// keepProcessors leaves the runtime a processor for everything else, since a
// busy pipeline keeps its own even while it sleeps.
func keepProcessors(pipelines int) {
	if runtime.GOMAXPROCS(0) <= pipelines {
		runtime.GOMAXPROCS(pipelines + 1)
	}
}
