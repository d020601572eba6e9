package service

import (
	"math"
	"os"
	"runtime/debug"
)

// Resident memory is to stay under limits.memory plus 40 MiB. The runtime gets
// this much of the 40; the rest is for what it does not count, the pages of the
// executable and buffers shared with the kernel.
const runtimeAllowance = 18 << 20

// limitMemory makes the collector work harder as queues near their limit,
// where it would otherwise let the heap grow to twice their size.
func limitMemory(queues int64) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(min(queues, math.MaxInt64-runtimeAllowance) + runtimeAllowance)
	}
}
