package pipeline

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// fastDDSReader returns a writer whose one reader is of Fast DDS, and has answered.
func (r *rig) fastDDSReader(topic string) *source {
	r.subscriber(base, true)
	w := r.source(topic, true)
	w.readers = rtps.VendorFastDDS
	w.beat(1, 0)
	w.ack(base, 1)
	r.run(time.Millisecond)
	return w
}

func (r *rig) expectPassedOver(out traffic, first int64) {
	r.Helper()
	if beats := out.beats(); len(beats) == 0 || beats[len(beats)-1].First != first {
		r.Errorf("heartbeats %+v, want the last to begin at %d", beats, first)
	}
}

func TestNoGapNamesASampleThatLeftInPieces(t *testing.T) {
	r := newRig(t, fast)
	w := r.fastDDSReader("rt/a")
	w.write(1, 100)
	w.write(2, 50_000)
	r.run(time.Second)
	// As for a keyed topic, the writer's own heartbeats do not pass over it.
	gap := rtps.Gap{Writer: w.guid.Entity, Start: 2, Also: setOf(4)}
	w.offer(base, gap.Append(w.message()))
	w.beat(1, 3)
	out := r.run(time.Millisecond)
	r.expect("GAPs", out.gapped(), 3)
	r.expectPassedOver(out, 1) // the reader may yet ask for that

	w.ack(base, 2)
	w.beat(1, 3)
	r.expectPassedOver(r.run(time.Millisecond), 3)
}

func TestNoGapNamesASampleThatWentByUnshaped(t *testing.T) {
	r := newRig(t, fast+"topics: [{match: /a, polled: true}]")
	w := r.fastDDSReader("rt/a")
	r.lapsed = true
	r.run(2 * time.Second)
	w.beat(1, 2)
	w.ack(base, 1, 2) // it has part of the first, and none of the second
	for seq := int64(1); seq <= 3; seq++ {
		w.write(seq, 100_000)
	}
	w.beat(1, 3)
	out := r.run(time.Millisecond)
	r.expect("GAPs", out.gapped(), 2, 3)
	r.expectPassedOver(out, 2)
}
