package agenda

import (
	"slices"
	"testing"

	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
)

func TestAStreamIsDueOnceAtItsEarliestTime(t *testing.T) {
	h := coretest.NewHost(t, "1gbit", "")
	w := h.Writer(0, discovery.Endpoint{Topic: "a"})
	one, other, removed := h.Stream(w, coretest.Base), h.Stream(w, coretest.Laptop), h.Stream(w, coretest.Group)
	var a Agenda
	a.At(one, 30)
	a.At(one, 10)
	a.At(one, 20)
	a.At(removed, 5)
	a.Touch(removed)
	if a.Remove(removed); a.Next(0) != 10 {
		t.Fatalf("next at %d", a.Next(0))
	}
	var due []*roster.Stream
	a.Touch(one)
	a.Due(10, func(s *roster.Stream) { due = append(due, s) })
	a.Settle(func(*roster.Stream) {
		a.Touch(one)
		a.Touch(other)
	})
	if a.Due(11, func(s *roster.Stream) { due = append(due, s) }); !slices.Equal(due, []*roster.Stream{one, other}) || a.Next(11) != 11 {
		t.Errorf("%d streams were due", len(due))
	}
	if a.Settle(func(*roster.Stream) {}); a.Next(11) != packet.Never {
		t.Errorf("next at %d", a.Next(11))
	}
}
