package store

import (
	"cmp"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// A reader that holds fragments of one size is corrupted, or stalled, by
// fragments of another. So a reliable sample is recut only if no reader can
// have any of the writer's own, and the ledger then keeps those from it.

const (
	// Quarantine is how long after diverting starts a NACK may be older than a copy
	// that went by unshaped and is still in the link's queue.
	Quarantine = time.Second
	// longestDoubt is two periods of the slowest heartbeat, for every reader to answer.
	longestDoubt = 7 * time.Second
	// SuspectPause is a pause of the data path that may have let the hook's lease run out.
	SuspectPause = 2*packet.RenewEvery + packet.RenewEvery/2
	// maxRecordedPerWriter is a quarter of the ledger, so that one writer cannot fill it.
	maxRecordedPerWriter = 16384
)

type cutState uint8

const (
	provisional cutState = iota // nothing has left in fragments, so the cut may change
	fixed
	recorded // fixed, and in the ledger
)

// exposure is whether a reader can hold fragments of the writer's own size.
type exposure uint8

const (
	unknown  exposure = iota
	shielded          // none can
	resent            // the sample may have gone by unshaped before it came here
	lapsed            // it waited here while traffic went by unshaped
	leaked            // one does
)

// Terms are what a sample may be cut to.
type Terms struct {
	Limit int // of a message
	// Unaddressed says that a fragment may go without INFO_DST.
	Unaddressed bool
	// Uncut keeps every sample as it came, and OwnSize every fragment size.
	Uncut, OwnSize bool
}

// A Plan is what to do with a sample.
type Plan uint8

// The plans.
const (
	Send    Plan = iota
	Wait         // more of the sample has to come first
	Discard      // the writer will send it again at a safer time
)

// Renewed notes that the hook's lease was renewed. With resumed set, traffic has
// only now begun to come here.
func (st *Store) Renewed(now time.Duration, resumed bool) {
	if st.renewed = now; resumed {
		st.diverted = now
	}
}

// SafeAt returns when the quarantine ends.
func (st *Store) SafeAt() time.Duration { return st.diverted + Quarantine }

// StopRecutting keeps further reliable samples out of the ledger, before a clean stop.
func (st *Store) StopRecutting() { st.closing = true }

// Lapse notes that the writer's packets have gone by unshaped for a while.
func (h *History) Lapse() {
	for i := range h.samples.Len() {
		if sm := h.samples.At(i); sm.exposure != leaked {
			sm.exposure = lapsed
		}
	}
}

// Leaked notes that a reader holds part of the sample. Unless that came through
// here, it is in the writer's own fragments.
func (sm *Sample) Leaked() {
	if sm.state == provisional {
		sm.exposure = leaked
	}
}

func (sm *Sample) judgeExposure() {
	readers := sm.history.readers
	switch _, unshaped, beating := readers.Heartbeat(); {
	case sm.exposure == leaked:
	case beating && sm.seq > unshaped:
		sm.exposure = shielded
	case beating || readers.Missed(sm.seq):
		sm.exposure = resent
	}
}

// Plan chooses the sample's cut, which may change until it is fixed. With final
// set, no more of the sample is expected.
func (sm *Sample) Plan(now time.Duration, t Terms, final bool) Plan {
	if sm.Fixed() {
		return Send
	}
	h, qos := sm.history, len(sm.head.InlineQoS.Bytes)
	if sm.cut.FragmentSize = sm.writerSize; sm.whole && sm.exposure != leaked {
		sm.cut.FragmentSize = 0
	}
	if !sm.droppable || sm.exposure == leaked || t.Uncut || sm.whole && fragment.FitsWhole(sm.cut.SampleSize, qos, t.Limit) {
		return Send
	}
	size := fragment.Size(sm.writerSize, qos, t.Limit)
	if t.Unaddressed && size != sm.writerSize {
		size = fragment.Size(sm.writerSize, qos, t.Limit+rtps.InfoDestLength)
	}
	recut, reliable := size != sm.writerSize, h.readers.MayAsk()
	if size == 0 || recut && t.OwnSize || reliable && (recut || sm.guessed) && !h.mayRecord() {
		return Send
	}
	if recut && reliable {
		if plan := sm.vet(now, final); sm.exposure != shielded {
			return plan
		}
	}
	sm.cut.FragmentSize = size
	return Send
}

// Halve replans a sample that would leave whole as two fragments, if the terms allow.
func (sm *Sample) Halve(t Terms) {
	if !sm.Fixed() && sm.cut.FragmentSize == 0 && sm.droppable && !t.Uncut && !t.OwnSize && sm.history.mayRecord() {
		sm.cut.FragmentSize = uint16(min(sm.cut.SampleSize, int64(t.Limit)) / 2 &^ 3)
	}
}

// Keep lets a sample that has left whole stay in the cache, as one in fragments does.
func (sm *Sample) Keep() {
	if !sm.Fixed() && sm.Complete() {
		sm.state = fixed
	}
}

// vet marks the sample shielded, if that can be shown. If not, it returns what to
// do instead: Send keeps the writer's size.
func (sm *Sample) vet(now time.Duration, final bool) Plan {
	h := sm.history
	_, _, beating := h.readers.Heartbeat()
	answered := h.readers.Answered()
	suspect := (sm.exposure == resent || sm.exposure == lapsed && beating) && h.store.ledger != nil
	switch {
	case sm.exposure == shielded:
	case suspect && (now < h.store.SafeAt() || sm.exposure == lapsed && !answered):
		return Discard
	case suspect && answered && h.readers.AllOrNone(sm.seq):
		sm.exposure, h.unsureSince = shielded, 0
	case suspect && answered:
		// Their answers to the next heartbeat tell. One that is cut off never does.
		if h.unsureSince = cmp.Or(h.unsureSince, now); now-h.unsureSince < longestDoubt {
			return Discard
		}
	case sm.seen >= sm.cut.SampleSize:
		sm.exposure = shielded // only a reader with none of it is sent all of it
	case !final:
		return Wait
	case answered:
		return Discard
	}
	return Send
}

func (h *History) mayRecord() bool {
	st := h.store
	return st.ledger == nil || !st.closing && st.recorded < 2*st.maxRecords() && h.recorded < maxRecordedPerWriter
}

// Fix makes the planned cut final, before the first fragment leaves. It reports
// false if the sample has to be planned again.
func (sm *Sample) Fix() bool {
	h, st := sm.history, sm.history.store
	if sm.Fixed() || sm.cut.FragmentSize == 0 {
		return true
	}
	if st.ledger == nil || !h.readers.MayAsk() || !sm.Recut() && !sm.guessed || sm.exposure == leaked {
		sm.state = fixed
		return true
	}
	// The entry guards the sample only if it was there before the lease ran out.
	if st.ledger.Record(sm.entry()) != nil || st.clock()-st.renewed > SuspectPause {
		st.ledger.Forget(h.guid, sm.seq)
		sm.exposure = leaked
		return false
	}
	sm.markRecorded()
	return true
}

func (sm *Sample) markRecorded() {
	sm.state = recorded
	sm.history.recorded++
	sm.history.store.recorded++
}

func (sm *Sample) entry() packet.Cut {
	c := packet.Cut{Writer: sm.history.guid, Seq: sm.seq, Size: sm.cut.FragmentSize, WriterSize: sm.writerSize}
	if size := int64(sm.writerSize); size > 0 && sm.cut.SampleSize < size<<16-size {
		c.WriterFragments = uint16((sm.cut.SampleSize + size - 1) / size)
	}
	return c
}
