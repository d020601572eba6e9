package detour

import (
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

func TestOnlySamplesThatEscapeAreALapse(t *testing.T) {
	for entity, want := range map[rtps.EntityID]bool{rtps.ParticipantsWriter: false, writer.Entity: true} {
		p, port := NewPorts(), Port{Number: 7410}
		message := (&rtps.Data{Writer: entity, Seq: 1}).Append(header(writer.Prefix))
		if p.Takes(port, message) || p.Lapsed() {
			t.Fatal("a port counts before it is diverted")
		}
		p.Diverted(<-p.Wanted)
		if want && p.Takes(port, message) {
			t.Error("samples are taken before the pipeline knows that others escaped")
		}
		if p.Lapsed() != want || p.Lapsed() || !p.Takes(port, message) {
			t.Errorf("writer %x: want a lapse (%t) once, and then the port taken", entity, want)
		}
	}
}

func TestAnswersAreDivertedOnlyAfterARecut(t *testing.T) {
	p, port := NewPorts(), Port{7411, true}
	if p.answered(writer.Prefix, port); len(p.Wanted) != 0 {
		t.Fatal("a port is wanted for no reason")
	}
	if p.Recut(writer.Prefix); !slices.Equal(<-p.Wanted, []Port{port}) {
		t.Error("the port is not wanted")
	}
}

func TestIdlePortsMakeRoom(t *testing.T) {
	p, busy := NewPorts(), Port{Number: 1}
	idle := Port{1, true}
	p.want(idle)
	for n := range uint16(maxPorts + 10) {
		p.Now += time.Second
		p.want(busy)
		p.want(Port{Number: 2 + n})
	}
	if got := <-p.Wanted; len(got) > maxPorts || !slices.Contains(got, busy) || !slices.Contains(got, idle) || slices.Contains(got, Port{Number: 2}) {
		t.Errorf("wants %v", got)
	}
}
