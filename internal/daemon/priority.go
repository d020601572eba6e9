package daemon

import (
	"time"

	"golang.org/x/sys/unix"
)

// favourThread asks the kernel to run the calling thread promptly. A pacer that
// wakes late loses rate that it may not make up in a burst, and a robot's cores
// are busy. It is only a wish: a niceness that the operator chose stays, and
// without CAP_SYS_NICE only the short time slice (Linux 6.12) is granted.
func favourThread() {
	const nice, slice = -15, 500 * time.Microsecond
	attr, err := unix.SchedGetAttr(0, 0)
	if err != nil || attr.Policy != unix.SCHED_NORMAL {
		return
	}
	attr.Runtime = uint64(slice)
	_ = unix.SchedSetAttr(0, attr, 0)
	if attr.Nice == 0 {
		attr.Nice = nice
		_ = unix.SchedSetAttr(0, attr, 0)
	}
}
