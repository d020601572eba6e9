package top

// trendLength is how many reports the widest sparkline shows.
const trendLength = 60

// A trend is what successive reports tell about one row.
type trend struct {
	sent                 []float64 // bit/s, oldest first
	dropRate, repairRate float64

	uptime         float64 // at the last report
	drops, repairs uint64
}

func (t *trend) record(uptime float64, r *row) {
	drops := r.Drops.Total()
	if elapsed := uptime - t.uptime; len(t.sent) > 0 && elapsed > 0 {
		t.dropRate = float64(drops-min(drops, t.drops)) / elapsed
		t.repairRate = float64(r.RepairPackets-min(r.RepairPackets, t.repairs)) / elapsed
	}
	t.uptime, t.drops, t.repairs = uptime, drops, r.RepairPackets
	t.sent = append(t.sent[max(0, len(t.sent)+1-trendLength):], r.SentBitRate)
}
