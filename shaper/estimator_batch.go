package shaper

import "time"

// Batch returns how much of the rate may leave at once, for [Destination.SetBatch].
// While a queue stands at the bottleneck, a packet that waits for the next batch
// would have waited there instead. Probes that follow a batch see that queue at
// its longest. A bottleneck that drops what it has no room for gets no batches.
func (e *Estimator) Batch() time.Duration {
	if e.signal != ProbeSignal || e.drops.limit > 0 || e.drops.evidence > 0 {
		return 0
	}
	return min(e.Delay()*2/3, EstimatorTick/2)
}
