package daemon

import (
	"os"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// favourThreads asks the kernel to run this process promptly. A pacer that
// wakes late loses rate that it may not make up in a burst, and a robot's cores
// are busy. It is only a wish: a niceness that the operator chose stays, and
// without CAP_SYS_NICE only the short time slice (Linux 6.12) is granted.
// Threads that start later inherit both.
func favourThreads() {
	const nice, slice = -15, 500 * time.Microsecond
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
			attr.Nice = nice
			_ = unix.SchedSetAttr(id, attr, 0)
		}
	}
}

// keepProcessors leaves the runtime a processor for everything else, since a
// busy pipeline keeps its own even while it sleeps.
func keepProcessors(pipelines int) {
	if runtime.GOMAXPROCS(0) <= pipelines {
		runtime.GOMAXPROCS(pipelines + 1)
	}
}
