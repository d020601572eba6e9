package daemon

import (
	"runtime"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

func TestCourtesyGivesUpOnlyTheDaemonsOwnNiceness(t *testing.T) {
	runtime.LockOSThread() // the thread ends with the test
	for _, c := range []struct {
		niced        bool
		nice, during int
	}{{true, favouredNice, 0}, {false, favouredNice, favouredNice}, {true, -3, -3}, {true, 0, 0}} {
		if err := unix.Setpriority(unix.PRIO_PROCESS, 0, c.nice); err != nil {
			t.Skip("needs CAP_SYS_NICE:", err)
		}
		polite := courtesy{niced: new(atomic.Bool)}
		polite.niced.Store(c.niced)
		for i, want := range []int{c.during, c.during, c.nice} {
			polite.set(i < 2)
			if got, err := unix.Getpriority(unix.PRIO_PROCESS, 0); err != nil || 20-got != want {
				t.Errorf("%+v, call %d: niceness %d, %v; want %d", c, i, 20-got, err, want)
			}
		}
	}
}
