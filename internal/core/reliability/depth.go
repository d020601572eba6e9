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
const (
	// A reader that reports nothing missing is taken to evict once the chance of so
	// many whole samples is below doubt. One sample is never enough.
	doubt = 0.002
	// A result holds so long. Another test costs one round trip, or one sample.
	resultHolds = 30 * time.Second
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
}

// testDepth is told that a sample begins to leave, and puts the one before to the test if that is due.
func (st *stream) testDepth(now time.Duration) {
	if st.depth != untested && now-st.testedAt > resultHolds {
		st.depth, st.chance = untested, 10*doubt
	}
	f := st.flight(st.highest)
	mayEvict := func(rd *roster.Reader) bool { return rd.Answers() && rd.Dialect().EvictsPartial }
	if f == nil || st.depth == deep || f.round > 0 || f.pieces == 1 || !slices.ContainsFunc(st.Readers(), mayEvict) {
		return
	}
	st.Path().Unobserved(f.pieces) // its losses may never be reported
	if f.unobserved = true; st.depth == untested && st.tested == 0 && st.worthSettling(f.pieces) {
		st.tested, st.askedAt = f.seq, 0
	}
}

// withholds takes a NACK_FRAG, and reports whether its repair has to wait for the test.
func (st *stream) withholds(now time.Duration, f *flight) bool {
	if f.unobserved {
		f.unobserved = false
		st.Path().Unobserved(-f.pieces)
	}
	switch {
	case f.seq != st.tested:
		return false
	case st.askedAt == 0 && !st.spareCount():
		st.tested = 0
		return false
	case st.askedAt == 0:
		st.askedAt, f.sentAt = now, now
		st.expect(f.seq)
	case now-st.askedAt >= st.Path().AnswerTime()/2:
		st.depthTest = depthTest{depth: deep, testedAt: now}
		return false
	}
	return true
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
