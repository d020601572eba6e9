package pipeline

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// A simulation is a KEEP_ALL writer and a reader on a lossy link, with the
// kernel's hooks between them and the pipeline. The reader trusts the first
// fragment size, as Fast DDS does, so any mixing shows as a corrupt sample.
type simulation struct {
	*source
	random  *rand.Rand
	loss    float64
	sizes   []int // of the samples written, from 1
	down    bool
	partial map[int64]*assembly
	whole   map[int64]bool
	next    int64 // that the reader lacks
	acked   int64 // as the writer knows it
	heard   int32
}

// leave is the egress hook.
func (s *simulation) leave(datagram []byte) {
	if !s.down {
		s.offer(base, datagram)
		return
	}
	out := traffic{{Datagram: fragment.Datagram{Payload: datagram}}}
	for _, d := range out.data() {
		if c, ok := s.cuts[coretest.CutKey{Writer: s.guid, Seq: d.Seq}]; ok && d.FragmentSize != c.Size && (d.FragmentSize != 0 || c.Size != c.WriterSize) {
			return
		}
	}
	s.arrive(out)
}

func (s *simulation) send(seq int64, first, last int) {
	for _, d := range s.datagrams(seq, s.sizes[seq-1], first, last) {
		s.leave(d)
	}
}

func (s *simulation) arrive(out traffic) {
	for i := range out {
		if s.random.Float64() < s.loss {
			continue
		}
		for _, d := range out[i : i+1].data() {
			s.take(&d)
		}
		for _, h := range out[i : i+1].beats() {
			if h.Count > s.count || h.First > s.next || len(out.gapped()) > 0 {
				s.Fatalf("%+v or a GAP, with the reader at %d and the writer at count %d", h, s.next, s.count)
			}
			if h.Count > s.heard && s.random.Float64() >= s.loss {
				s.answerBeat(h.Last)
			}
			s.heard = max(s.heard, h.Count)
		}
	}
}

func (s *simulation) take(d *rtps.Data) {
	if s.whole[d.Seq] {
		return
	}
	if s.partial[d.Seq] == nil {
		s.partial[d.Seq] = &assembly{}
	}
	a := s.partial[d.Seq]
	if a.bytes != nil && a.size != d.FragmentSize && d.FragmentSize != 0 {
		s.Fatalf("sample %d came in fragments of %d and of %d", d.Seq, a.size, d.FragmentSize)
	}
	if !a.add(d) {
		return
	}
	if !bytes.Equal(a.bytes, content(d.Seq, s.sizes[d.Seq-1])) {
		s.Fatalf("sample %d is corrupt", d.Seq)
	}
	delete(s.partial, d.Seq)
	for s.whole[d.Seq] = true; s.whole[s.next]; {
		s.next++
	}
}

// answerBeat is the reader's answer, the ingress hook, and the writer's resending.
func (s *simulation) answerBeat(last int64) {
	var missing []int64
	var resend []func()
	for seq := s.next; seq <= last; seq++ {
		a := s.partial[seq]
		if a == nil {
			if !s.whole[seq] {
				missing, resend = append(missing, seq), append(resend, func() { s.send(seq, 1, s.sizes[seq-1]) })
			}
			continue
		}
		var fragments []int64
		for at := int64(0); at < int64(len(a.bytes)); at += int64(a.size) {
			if n := at/int64(a.size) + 1; !a.have.Has(at) && (fragments == nil || n < fragments[0]+rtps.MaxSetBits) {
				fragments = append(fragments, n)
			}
		}
		first, last := int(fragments[0]), int(fragments[len(fragments)-1])
		if c, ok := s.cuts[coretest.CutKey{Writer: s.guid, Seq: seq}]; ok && c.Size != c.WriterSize {
			if s.down {
				continue
			}
			first, last = (first-1)*int(c.Size)/s.fragment+1, (last*int(c.Size)-1)/s.fragment+1
		}
		if resend = append(resend, func() { s.send(seq, first, last) }); !s.down {
			s.nack(base, seq, fragments...)
		}
	}
	if s.acked = s.next; !s.down {
		s.ack(base, s.next, missing...)
	}
	for _, f := range resend {
		f()
	}
}

func TestKeepAllArrivesWholeThroughLossCrashesAndReloads(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			config := func() string {
				return fmt.Sprintf("interfaces: [{name: eth0, rate: 50mbit, mtu: %d}]\nlimits: {memory: %s}",
					900+random.IntN(601), []string{"256KiB", "1MiB", "64MiB"}[random.IntN(3)])
			}
			r := newRig(t, config())
			s := &simulation{
				source: r.source("rt/a", true), random: random, loss: random.Float64() / 5,
				partial: map[int64]*assembly{}, whole: map[int64]bool{}, next: 1, acked: 1,
			}
			if seed%2 == 0 {
				s.cyclone()
			}
			const count, step = 12, 20 * time.Millisecond
			for steps := 0; s.next <= count; steps++ {
				written := int64(len(s.sizes))
				if written < count && random.IntN(4) == 0 {
					s.sizes = append(s.sizes, 4*(1+random.IntN([]int{300, 4000, 110_000}[random.IntN(3)])))
					written++
					s.send(written, 1, s.sizes[written-1])
				}
				s.leave(s.heartbeat(s.acked, written))
				switch n := random.IntN(40); {
				case steps > 2000:
					t.Fatalf("stalled at sample %d of %v", s.next, s.sizes)
				case s.down && n < 10:
					s.down = false
					r.restart(config())
				case s.down:
					r.now += step
				case n == 0 && steps < 200:
					s.down = true
				case n == 1:
					r.reload(config())
				default:
					s.arrive(r.run(step))
				}
			}
		})
	}
}

// FuzzPipeline gives the pipeline two datagrams each way. It must not panic,
// must give all its memory back, and must go on carrying a good topic.
func FuzzPipeline(f *testing.F) {
	w := newRig(f, fast).source("rt/a", true).cyclone()
	w.nack(base, 1, 2)
	w.ack(base, 1, 1)
	gap := rtps.Gap{Writer: w.guid.Entity, Start: 1, Also: setOf(3, 4)}
	nack, ack := w.frames[0].IP[28:], w.frames[1].IP[28:]
	f.Add(w.datagrams(1, 2000, 1, 1)[0], nack, w.heartbeat(1, 1), ack)
	f.Add(w.datagrams(1, 14_000, 11, 11)[0], ack, gap.Append(w.message()), nack)
	f.Fuzz(func(t *testing.T, a, b, c, d []byte) {
		r := newRig(t, fast+"limits: {memory: 256KiB}")
		r.source("rt/a", true)
		for i, datagram := range [][]byte{a, b, c, d} {
			route := fragment.Route{Src: robot, Dst: base}
			if i%2 == 1 {
				route.Src, route.Dst = base, robot
			}
			r.frames = append(r.frames, framesOf(route, datagram[:min(len(datagram), roster.MaxMessage)], i%2 == 1)...)
			r.run(30 * time.Millisecond)
		}
		good := r.source("rt/good", false)
		good.guid.Prefix[11], good.to = 0x5a, laptop
		good.write(1<<40, 5000)
		r.expect("the good topic", r.run(time.Second).to(laptop).samples(good), 1<<40)
		r.now += roster.OutageTime + roster.IdleTime
		r.run(2 * roster.IdleTime)
		r.expectForgotten("in the end")
	})
}
