package pipeline

import (
	"testing"
	"time"
)

// napRecorder notes how long the pipeline would not listen for.
type napRecorder struct {
	*rigPort
	naps []time.Duration
}

func (n *napRecorder) Nap(deadline time.Duration) {
	n.naps = append(n.naps, deadline-n.now)
	n.rigPort.Nap(deadline)
}

func TestOnlyABurstMakesTheNextPacketWait(t *testing.T) {
	for frames, want := range map[int]int{1: 0, burstFrames - 1: 0, burstFrames: 1} {
		r := newRig(t, fast)
		w := r.source("rt/a", false)
		r.run(time.Second)
		port := &napRecorder{rigPort: (*rigPort)(r)}
		r.options.Port = port
		for seq := range int64(frames) {
			w.write(seq+1, 100)
		}
		for end := r.now + time.Second; r.now < end; {
			r.step(end)
		}
		if len(port.naps) != want || want > 0 && port.naps[0] != gatherTime {
			t.Errorf("after %d frames, naps of %v", frames, port.naps)
		}
	}
}
