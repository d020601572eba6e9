package status

// Add sums other into t. The queue delay is the longer of the two.
func (t *Traffic) Add(other Traffic) {
	t.OfferedSamples += other.OfferedSamples
	t.OfferedBytes += other.OfferedBytes
	t.SentSamples += other.SentSamples
	t.SentPackets += other.SentPackets
	t.SentBytes += other.SentBytes
	t.RepairPackets += other.RepairPackets
	t.CopyPackets += other.CopyPackets
	t.Uncut += other.Uncut
	t.Drops.Add(other.Drops)
	t.OfferedBitRate += other.OfferedBitRate
	t.SentBitRate += other.SentBitRate
	t.OfferedHz += other.OfferedHz
	t.SentHz += other.SentHz
	t.QueuedSamples += other.QueuedSamples
	t.QueuedBytes += other.QueuedBytes
	t.QueueDelaySeconds = max(t.QueueDelaySeconds, other.QueueDelaySeconds)
	t.AcknowledgedSamples += other.AcknowledgedSamples
	t.UnaskedSamples += other.UnaskedSamples
	t.PerSecond.Acknowledged += other.PerSecond.Acknowledged
	t.PerSecond.Repairs += other.PerSecond.Repairs
	t.PerSecond.Copies += other.PerSecond.Copies
	t.PerSecond.Shed += other.PerSecond.Shed
	t.PerSecond.Filtered += other.PerSecond.Filtered
	t.PerSecond.Faults += other.PerSecond.Faults
}
