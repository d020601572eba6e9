package store

import (
	"math"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/rtps"
)

const now = coretest.Start

var ethernet = Terms{Limit: 1472}

// readers are those of a reliable writer whose every sample came through here.
type readers struct {
	acked, unshaped int64
	allOrNone       bool
}

func (*readers) MayAsk() bool                      { return true }
func (r *readers) Heartbeat() (int64, int64, bool) { return 1, r.unshaped, true }
func (*readers) Answered() bool                    { return true }
func (r *readers) Acked() int64                    { return r.acked }
func (*readers) Missed(int64) bool                 { return false }
func (r *readers) AllOrNone(int64) bool            { return r.allOrNone }

func newHistory(r *readers) (*Store, *History, coretest.Ledger) {
	ledger := coretest.Ledger{}
	st := New(ledger, func() time.Duration { return now })
	st.Resize(1 << 20)
	st.Renewed(now-Quarantine, true)
	st.Renewed(now, false)
	return st, st.NewHistory(rtps.GUID{Entity: 3}, r), ledger
}

func add(h *History, seq int64) *Sample {
	sm, d := h.Pin(seq), rtps.Data{Seq: seq, Payload: make([]byte, 10_000), SampleSize: 10_000}
	sm.Note(rtps.Time{}, &d, 0)
	sm.Add(&d, 0, math.MaxInt64)
	return sm
}

func TestAPinnedSampleSurvivesEveryEviction(t *testing.T) {
	r := &readers{}
	st, h, ledger := newHistory(r)
	pinned, cached := add(h, 1), add(h, 2)
	for _, sm := range []*Sample{pinned, cached} {
		if sm.Plan(now, ethernet, true) != Send || !sm.Fix() {
			t.Fatal("it is not cut")
		}
	}
	cached.Unpin(now)
	if freed := st.Evict(now); freed < 10_000 || st.Evict(now) != 0 || h.Find(2).Held() != 0 || len(ledger) != 2 {
		t.Fatalf("%d bytes were freed, and %d cuts are recorded", freed, len(ledger))
	}
	r.acked = 3
	h.Settle(now, 1, 3)
	if st.Tidy(now + time.Hour); h.Find(1) != pinned || !pinned.Complete() || h.Find(2) != nil {
		t.Fatal("just the pinned sample should be left")
	}
	pinned.Unpin(now)
	if st.Tidy(now + time.Hour); st.Used() != 0 || len(ledger) != 0 {
		t.Errorf("%d bytes and %d cuts are left", st.Used(), len(ledger))
	}
}

func TestACutStaysOnceFixedAndOutlivesTheProcess(t *testing.T) {
	_, h, ledger := newHistory(&readers{})
	sm := add(h, 1)
	sm.Plan(now, ethernet, true)
	sm.Fix()
	size := sm.Cut().FragmentSize
	_, heir, _ := newHistory(&readers{})
	heir.Inherit(ledger.Inherited()[0])
	for _, sm := range []*Sample{sm, add(heir, 1)} {
		if sm.Plan(now, Terms{Limit: 600}, true); size != 1388 || sm.Cut().FragmentSize != size {
			t.Errorf("fragments of %d became %d", size, sm.Cut().FragmentSize)
		}
	}
}

func TestOnlyASampleThatNoReaderHasInPartIsRecut(t *testing.T) {
	for name, c := range map[string]struct {
		readers
		leaked bool
		plan   Plan
		size   uint16
	}{
		"written since the start":    {readers{}, false, Send, 1388},
		"older, and in doubt":        {readers{unshaped: 1}, false, Discard, 0},
		"older, and wholly missing":  {readers{unshaped: 1, allOrNone: true}, false, Send, 1388},
		"a reader has reported part": {readers{}, true, Send, 0},
	} {
		_, h, _ := newHistory(&c.readers)
		sm := add(h, 1)
		if c.leaked {
			sm.Leaked()
		}
		if plan := sm.Plan(now, ethernet, true); plan != c.plan || sm.Cut().FragmentSize != c.size {
			t.Errorf("%s: plan %d, fragments of %d", name, plan, sm.Cut().FragmentSize)
		}
	}
}
