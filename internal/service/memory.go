package service

import (
	"context"
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// Resident memory is to stay under limits.memory plus 40 MiB. The runtime gets
// this much of the 40; the rest is for what it does not count, the pages of the
// executable and buffers shared with the kernel.
const runtimeAllowance = 18 << 20

// limitMemory makes the collector work harder as queues near their limit,
// where it would otherwise let the heap grow to twice their size.
func limitMemory(queues int64) {
	if os.Getenv("GOMEMLIMIT") == "" {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		debug.SetMemoryLimit(softLimit(queues, int64(live[0].Value.Uint64())))
	}
}

// softLimit always leaves room above the live heap. Full tables of writers and
// endpoints are not counted in the queues, and without room the collector
// would run back to back.
func softLimit(queues, live int64) int64 {
	const room = 10 << 20
	return max(min(queues, math.MaxInt64-runtimeAllowance)+runtimeAllowance, live+live/8+room+max(live-queues, 0)*3/4)
}

// followHeap keeps the limit up to date until ctx ends.
func followHeap(ctx context.Context, queues func() int64) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			limitMemory(queues())
		case <-ctx.Done():
			return
		}
	}
}
