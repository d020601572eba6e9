package pipeline

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// A loop is a reliable writer's sample, heartbeat and acknowledgement, made
// once and renumbered in place, so that offering it costs nothing.
type loop struct {
	frames []packet.Frame
	seqs   [][]byte // the low words of the sequence numbers in them
}

func newLoop(w *source, size int) (l loop) {
	add := func(payload []byte, at ...int) {
		frames := framesOf(fragment.Route{Src: robot, Dst: w.to}, payload, false)
		for _, n := range at {
			l.seqs = append(l.seqs, frames[0].IP[28+rtps.HeaderLength+rtps.InfoTimeLength+n:])
		}
		l.frames = append(l.frames, frames...)
	}
	for _, d := range w.datagrams(1, size, 1, size) {
		add(d, 20)
	}
	add(w.heartbeat(1, 1), 16, 24, 28)
	w.ack(w.to, 1)
	ack := w.frames[0]
	w.frames = nil
	l.frames, l.seqs = append(l.frames, ack), append(l.seqs, ack.IP[28+rtps.HeaderLength+rtps.InfoDestLength+16:])
	return l
}

func (l *loop) offer(r *rig) {
	for _, b := range l.seqs {
		binary.LittleEndian.PutUint32(b, binary.LittleEndian.Uint32(b)+1)
	}
	r.frames = append(r.frames, l.frames...)
}

func TestSteadyTrafficAllocatesNothing(t *testing.T) {
	r := newRig(t, "interfaces: [{name: eth0, rate: 500mbit}]\ntopics: [{match: /thin, every_nth: 2}]")
	r.discard = true
	loops := []loop{
		newLoop(r.source("rt/small", true), 100), newLoop(r.source("rt/thin", true), 100), newLoop(r.source("rt/whole", true).cyclone(), 4000),
		newLoop(r.source("rt/cyclone", true).cyclone(), 100_000), newLoop(r.source("rt/fastdds", true), 100_000),
	}
	second := func() {
		for range 50 {
			for i := range loops {
				loops[i].offer(r)
			}
			r.run(20 * time.Millisecond)
		}
	}
	for range 2 * store.StragglerTime / time.Second {
		second()
	}
	before := r.packets
	if allocs := testing.AllocsPerRun(5, second); allocs != 0 || r.packets-before < 6*50*140 {
		t.Errorf("%v allocations a second, over %d packets", allocs, r.packets-before)
	}
}

// BenchmarkScale reports the cost of a packet with few and with many writers
// and destinations, and their ratio.
func BenchmarkScale(b *testing.B) {
	var few float64
	for _, c := range []struct{ writers, destinations int }{{200, 10}, {2000, 100}} {
		b.Run(fmt.Sprintf("%d writers, %d destinations", c.writers, c.destinations), func(b *testing.B) {
			r := newRig(b, "interfaces: [{name: eth0, rate: 500mbit}]")
			r.discard = true
			loops := make([]loop, c.writers)
			for i := range loops {
				w := r.source(fmt.Sprint("rt/", i), true)
				w.to = netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(2 + i%c.destinations)}), 7411)
				loops[i] = newLoop(w, 1000)
			}
			round := func() {
				for i := range loops {
					if loops[i].offer(r); i%20 == 19 {
						r.run(time.Millisecond)
					}
				}
			}
			round()
			for r.packets = 0; b.Loop(); {
				round()
			}
			cost := float64(b.Elapsed().Nanoseconds()) / float64(r.packets)
			if b.ReportMetric(cost, "ns/packet"); few == 0 {
				few = cost
			}
			b.ReportMetric(cost/few, "ratio")
		})
	}
}
