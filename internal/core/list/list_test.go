package list

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestADequeAgreesWithASlice(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var q Deque[int]
	var model []*int
	for step := range 20_000 {
		if i := random.IntN(len(model) + 1); i < len(model) && random.IntN(20_000) < step {
			q.Remove(i)
			model = slices.Delete(model, i, i+1)
		} else {
			v := new(step)
			q.Insert(i, v)
			model = slices.Insert(model, i, v)
		}
		q.Shrink()
		if i := random.IntN(len(model) + 1); q.Len() != len(model) || i < len(model) && q.At(i) != model[i] {
			t.Fatalf("step %d: %d values, want %d, or the one at %d differs", step, q.Len(), len(model), i)
		}
	}
}

func TestAReusedHandleFindsNoStateOfItsLastHolder(t *testing.T) {
	var handles Handles[string]
	var table Table[string, int]
	old := handles.New()
	*table.Of(old) = 7
	handles.Release(old)
	if h := handles.New(); h.Index() != old.Index() || table.Find(h) != nil || *table.Of(h) != 0 || table.Find(old) != nil {
		t.Errorf("handle %v follows %v, and finds %v", h, old, table.Find(h))
	}
}

func TestSeqsKeepsTheNewest(t *testing.T) {
	var s Seqs
	for seq := int64(0); seq < 10_000; seq += 2 {
		s.Remember(seq)
	}
	if s.Len() > 128 || !s.Has(9998) || !s.Has(9880) || s.Has(9997) || s.Has(0) {
		t.Errorf("%d runs, from %v", s.Len(), s.At(0))
	}
}
