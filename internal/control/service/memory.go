package service

import (
	"context"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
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
	return max(min(queues, math.MaxInt64-runtimeAllowance)+runtimeAllowance, live+live/8+room+max(live-queues, 0)/4)
}

// followHeap brings the limit up to date after each collection, until ctx ends.
func followHeap(ctx context.Context, queues func() int64) {
	runtime.AddCleanup(new(*byte), func(struct{}) {
		if ctx.Err() == nil {
			limitMemory(queues())
			followHeap(ctx, queues)
		}
	}, struct{}{})
}
