package packet

import (
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// Never is later than any reading of Now.
const Never = time.Duration(math.MaxInt64)

// The runtime reads CLOCK_MONOTONIC without a system call but hides its origin.
var origin, originReading = func() (time.Time, time.Duration) {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // Linux always has this clock
	return time.Now(), time.Duration(ts.Nano())
}()

// Now reads CLOCK_MONOTONIC, the clock of bpf_ktime_get_ns.
func Now() time.Duration { return originReading + time.Since(origin) }
