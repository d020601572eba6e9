package top

import "math"

// trendLength is how many reports the widest plot shows.
const trendLength = 80

// A trend is what successive reports tell about one row.
type trend struct {
	sent, delay, loss    series
	dropRate, repairRate float64

	uptime         float64 // at the last report
	drops, repairs uint64
}

func (t *trend) record(uptime float64, r *row) {
	drops := r.Drops.Total() - r.Drops.Duplicate // those cost a reader nothing
	if elapsed := uptime - t.uptime; len(t.sent) > 0 && elapsed > 0 {
		t.dropRate = float64(drops-min(drops, t.drops)) / elapsed
		t.repairRate = float64(r.RepairPackets-min(r.RepairPackets, t.repairs)) / elapsed
	}
	t.uptime, t.drops, t.repairs = uptime, drops, r.RepairPackets
	loss := math.NaN()
	if r.way.measured {
		loss = r.way.loss
	}
	t.add(r.SentBitRate, r.wait+r.way.delay, loss)
}

// skip leaves a hole for a report that did not come.
func (t *trend) skip() { t.add(math.NaN(), math.NaN(), math.NaN()) }

func (t *trend) add(sent, delay, loss float64) {
	t.sent = append(t.sent.last(trendLength-1), sent)
	t.delay = append(t.delay.last(trendLength-1), delay)
	t.loss = append(t.loss.last(trendLength-1), loss)
}
