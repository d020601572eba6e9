package reliability

import (
	"cmp"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/core/roster"
)

// A reader with a history of one may give up a partial sample when the next begins,
// and acknowledges it as if it were whole. Its depth is not announced, so it is put
// to the test: one sample is left unrepaired until the reader has been asked about
// it after the next began. A deeper reader names the missing fragments again.
//
// A stream that keeps up cannot wait to learn that the sample is partial, and needs
// several tests. One that drops samples anyway does wait, and needs one.
const (
	// A reader that reports nothing missing is taken to evict once the chance of so
	// many whole samples is below doubt. One sample is never enough.
	doubt = 0.002
	// A result holds so long. Another test costs one round trip, or one sample.
	resultHolds = 30 * time.Second
	// Such a reader reports no loss unless it is waited for. On a path that seems clean
	// it is, once in so many round trips, which costs the stream under 2% of the link.
	lookEvery = 64
)

type depth uint8

const (
	untested depth = iota
	deep
	evicting
)

type depthTest struct {
	depth    depth
	testedAt time.Duration
	chance   float64       // that the samples tested so far were all whole; 0 for 1
	tested   int64         // the sample under test, or 0
	askedAt  time.Duration // when the reader first named fragments of it, and was asked again
	partial  bool          // it has named fragments of it, and is asked again once the next has begun
}

// mayEvict reports whether a reader of the stream may give up a partial sample.
func (st *stream) mayEvict() bool {
	return slices.ContainsFunc(st.Readers(), func(rd *roster.Reader) bool { return rd.Answers() && rd.Dialect().EvictsPartial })
}

// seeksPartial reports whether each sample is settled until one turns out partial, to be tested.
func (st *stream) seeksPartial() bool {
	return st.depth == untested && st.tested == 0 && st.period < st.took && (st.looking || st.Path().Noise() > 0) && st.mayEvict()
}

// testDepth is told that a sample begins to leave, and puts the one before to the test if that is due.
func (st *stream) testDepth(now time.Duration) {
	if st.depth != untested && now-st.testedAt > resultHolds {
		st.depth, st.chance = untested, 10*doubt
	}
	if st.looking && st.waited {
		st.lookAt = now + max(time.Second, lookEvery*st.Path().AnswerTime())
	}
	st.looking, st.waited = st.Path().Noise() == 0 && now >= st.lookAt && st.spareCount(), false
	f := st.flight(st.highest)
	if st.partial && f != nil && f.seq == st.tested {
		st.retest(now, f)
		return
	}
	if f == nil || st.depth == deep || f.round > 0 || f.pieces == 1 || !st.mayEvict() {
		return
	}
	st.Path().Unobserved(f.pieces) // its losses may never be reported
	if f.unobserved = true; st.depth == untested && st.tested == 0 && st.worthSettling(f.pieces) {
		st.tested, st.askedAt, st.partial = f.seq, 0, false
	}
}

// withholds takes a NACK_FRAG, and reports whether its repair has to wait for the test.
func (st *stream) withholds(now time.Duration, f *flight, front Front) bool {
	if f.unobserved {
		f.unobserved = false
		st.Path().Unobserved(-f.pieces)
	}
	switch {
	case st.seeksPartial() && f.seq == st.highest && f.round == 0 && front.Lowest != None && !front.Begun && st.spareCount() && st.worthSettling(f.pieces):
		st.tested, st.askedAt, st.partial = f.seq, 0, true
	case f.seq != st.tested:
		return false
	case st.partial: // the next sample has not begun after all
		st.tested, st.partial = 0, false
		return false
	case st.askedAt == 0 && !st.spareCount():
		st.tested = 0
		return false
	case st.askedAt == 0:
		st.retest(now, f)
	case now-st.askedAt >= st.Path().AnswerTime()/2:
		st.depthTest = depthTest{depth: deep, testedAt: now}
		return false
	}
	return true
}

// retest asks again about the sample under test, which is partial, now that the next has begun.
func (st *stream) retest(now time.Duration, f *flight) {
	st.partial, st.askedAt, f.sentAt = false, now, now
	st.expect(f.seq)
}

// concludeTest takes the acknowledgement of the samples below acked.
func (st *stream) concludeTest(now time.Duration, acked int64) {
	if st.tested == 0 || st.tested >= acked {
		return
	}
	switch f := st.flight(st.tested); {
	case f == nil || f.round > 0 || f.unasked > 0 || now-f.sentAt > retainTime(st):
		// It may have been repaired, or given up in a heartbeat.
	case st.askedAt != 0:
		st.chance = doubt / 2
	default:
		st.chance = cmp.Or(st.chance, 1) * max(policy.WholeChance(st.Path().Noise(), f.pieces, 1), 10*doubt)
	}
	if st.tested = 0; st.chance != 0 && st.chance < doubt {
		st.depthTest = depthTest{depth: evicting, testedAt: now}
	}
}
