package reliability

// A reader heeds a heartbeat only if its count has risen, and may go on so for
// ever. A count above the writer's own would then mute the writer once shaperd is
// gone. So none is invented: heartbeats that wait together become one, and the
// counts that this saves are spent on heartbeats of our own.

// maxSpareCounts keeps a saved count from being older than a reader's memory of
// an earlier one that went by unshaped.
const maxSpareCounts = 64

type countState uint8

const (
	noCounts  countState = iota // the writer has sent no heartbeat
	inStep                      // all of its heartbeats come here
	outOfStep                   // some went by, so no count is known to be spare
)

// counts are the highest that the writer has used, and that have been used in
// its name: at all, and by multicast.
type counts struct {
	state                countState
	writers, used, group int32
}

// later returns the later of two counts, which may wrap.
func later(a, b int32) int32 {
	if b-a > 0 {
		return b
	}
	return a
}

// lastCount returns the last count that a reader of the stream may have seen.
func (st *stream) lastCount() int32 {
	c := &st.writer.counts
	used := later(st.usedCount, c.writers-maxSpareCounts)
	if st.Multicast() {
		return later(used, c.used)
	}
	return later(used, c.group)
}

// unusedCounts returns how many counts are left, those of held heartbeats included.
func (st *stream) unusedCounts() int {
	if st.phase == noHeartbeat || st.writer.counts.state != inStep {
		return 0
	}
	return int(st.writer.counts.writers - st.lastCount())
}

func (st *stream) spareCount() bool { return st.unusedCounts() > len(st.held) }

// takeCount returns the next count or, with none left, the writer's last again.
func (st *stream) takeCount() int32 {
	c, count := &st.writer.counts, st.lastCount()+1
	if count-c.writers > 0 {
		count = c.writers
	}
	if st.usedCount, c.used = count, later(c.used, count); st.Multicast() {
		c.group = count
	}
	return count
}
