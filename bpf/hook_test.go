package bpf

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/support/nstest"
)

// What a tc program returns.
const (
	tcNext     = -1
	tcShot     = 2
	tcRedirect = 7
)

// A hookBench runs the programs, attached to nothing and with no device.
type hookBench struct {
	testing.TB
	*Hooks
	segment uint32     // gso_size
	last    [48]uint32 // the struct __sk_buff that the last run left
	chained bool       // the next run gets that one's cb
}

// Sample 5 was recut from 4000 to 1000 bytes, 6 from a whole, and 7 not at all.
func newHookBench(tb testing.TB) *hookBench {
	nstest.NeedRoot(tb)
	h, err := LoadHooks(HookOptions{})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = h.Close() })
	h.SetLinkHeader(14)
	h.SetLease(math.MaxInt64)
	b := &hookBench{TB: tb, Hooks: h}
	b.record(5, 1000, 4000)
	b.record(6, 1000, 0)
	b.record(7, 1344, 1344)
	return b
}

func (b *hookBench) record(seq int64, size, writerSize uint16) {
	if err := b.RecordCut(ownWriter, seq, CutSizes{Size: size, WriterSize: writerSize}); err != nil {
		b.Fatal(err)
	}
}

func (b *hookBench) run(p *ebpf.Program, frame []byte) (verdict int32, out []byte) {
	b.Helper()
	var skb [48]uint32 // struct __sk_buff
	skb[44] = b.segment
	if b.chained {
		copy(skb[12:17], b.last[12:17])
		b.chained = false
	}
	o := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: skb, ContextOut: &b.last}
	ret, err := p.Run(&o)
	if err != nil {
		b.Fatal(err)
	}
	return int32(ret), o.DataOut
}

func (b *hookBench) expect(p *ebpf.Program, what string, want int32, frames ...[]byte) {
	b.Helper()
	for i, frame := range frames {
		if got, out := b.run(p, frame); got != want || !bytes.Equal(out, frame) {
			b.Errorf("%s, packet %d: verdict %d, want %d; unchanged: %t\n%x", what, i, got, want, bytes.Equal(out, frame), frame)
		}
	}
}

func (b *hookBench) expectRewrite(p *ebpf.Program, what string, frame, want []byte) {
	b.Helper()
	if verdict, got := b.run(p, frame); verdict != tcNext || !bytes.Equal(got, want) {
		b.Errorf("%s: verdict %d, and\n%x, want\n%x", what, verdict, got, want)
	}
}

// copied tells by the label, which is filed just before a copy is made.
func (b *hookBench) copied(frame []byte) bool {
	b.expect(b.DivertIn, "inbound", tcNext, frame)
	var token uint64
	return b.objects.ShaperdHops.NextKey(nil, &token) == nil && b.objects.ShaperdHops.Delete(token) == nil
}

func TestDivertOut(t *testing.T) {
	b := newHookBench(t)
	message := wireMessage(ownWriter, little.data(ownWriter, 1, 2000))
	for _, k := range ipKinds {
		b.SetLease(math.MaxInt64)
		b.expect(b.DivertOut, "RTPS", tcRedirect, k.whole(message), k.whole([]byte("RTPX")))
		b.expect(b.DivertOut, "other UDP", tcNext, k.whole([]byte("RTP")), k.whole([]byte("RTPs....")), k.whole(nil))
		b.expect(b.DivertOut, "cut short", tcNext, k.whole(message)[:200])

		train := k.train(message, 512, 1)
		b.expect(b.DivertOut, "fragments with no first", tcNext, train[1:]...)
		b.expect(b.DivertOut, "a train", tcRedirect, train...)
		b.expect(b.DivertOut, "another train", tcNext, k.train(message, 512, 2)[1:]...)
		b.expect(b.DivertOut, "the identifier used again", tcNext, k.train(make([]byte, 2000), 512, 1)...)

		b.expect(b.DivertOut, "a first fragment", tcRedirect, train[0])
		b.SetLease(1)
		b.expect(b.DivertOut, "a train across the lease's end", tcRedirect, train[1:]...)
		b.expect(b.DivertOut, "no lease", tcNext, k.whole(message), train[0])
		b.SetLease(math.MaxInt64)
		b.expect(b.DivertOut, "a train across the lease's start", tcNext, train[1:]...)
	}
	tcp, arp := ipKind{}.whole(message), ipKind{}.whole(message)
	tcp[14+9], arp[13] = 6, 6
	b.expect(b.DivertOut, "not UDP", tcNext, tcp, arp)
}

func TestDivertInCopiesOnlyControl(t *testing.T) {
	b := newHookBench(t)
	for _, o := range wireOrders {
		control := func(kind byte, writer [16]byte) []byte {
			return o.submessage(kind, o.sample(writer, 1), o.words(0, 0, 1))
		}
		user := slices.Concat(o.submessage(0x09), o.submessage(0x01), o.data(ownWriter, 1, 40), o.dataFrag(ownWriter, 1, 4),
			control(0x07, ownWriter), control(0x08, ownWriter), control(0x13, ownWriter))
		for i, c := range []struct {
			last []byte
			want bool
		}{
			{nil, false},
			{slices.Concat([]byte{0x15, o.flag, 0, 0}, o.data(ownWriter, 1, 0)[4:], control(0x06, ownWriter)), false}, // all payload
			{control(0x06, ownWriter), true},
			{o.nackFrag(1, 1, 1, 1<<31), true},
			{o.data(builtinWriter, 1, 0), true},
			{o.dataFrag(builtinWriter, 1, 4), true},
			{control(0x07, builtinWriter), true},
			{control(0x08, builtinWriter), true},
			{control(0x13, builtinWriter), true},
		} {
			for _, k := range ipKinds {
				frames := k.train(wireMessage(remote, user, c.last, o.data(ownWriter, 2, 1500)), 512, 1)
				for j, frame := range append(frames, k.whole(wireMessage(remote, user, c.last))) {
					if b.copied(frame) != c.want {
						t.Errorf("case %d, %v, %+v, packet %d: want copied = %t", i, o, k, j, c.want)
					}
				}
			}
		}
	}
}

func TestNackFragIsTranslatedOrHidden(t *testing.T) {
	b := newHookBench(t)
	for _, o := range wireOrders {
		dest := o.infoDest(ownWriter)
		left := slices.Concat(o.nackFrag(7, 9, 1, 1<<31), o.nackFrag(8, 9, 1, 1<<31), o.nackFrag(5+1<<32, 9, 1, 1<<31),
			o.infoDest(remote), o.nackFrag(5, 9, 1, 1<<31), dest)
		first, second := o.nackFrag(5, 4, 6, 0x84<<24), o.nackFrag(6, 300, 40, 1<<31, 1<<24)
		pad := func(nack []byte) []byte { return o.submessage(0x01, nack[4:]) }
		toTheEnd := slices.Concat(second[:2], []byte{0, 0}, second[4:])

		asked := wireMessage(remote, dest, first, left, second)
		translated := wireMessage(remote, dest, o.nackFrag(5, 1, 3, 0xe0<<24), left, o.nackFrag(6, 1, 33, 1<<31, 0))
		hidden := wireMessage(remote, dest, pad(first), left, pad(second))
		for _, k := range ipKinds {
			unchecked := func(message []byte) []byte {
				udp := datagram(message)
				udp[6], udp[7] = 0, 0
				return k.frame(udp, 0, false, 0)
			}
			b.SetLease(math.MaxInt64)
			b.expectRewrite(b.DivertIn, "translated", k.whole(asked), k.whole(translated))
			b.chained = true
			b.expect(b.GuardIn, "guard after the diverter", tcNext, k.whole(translated))
			b.expectRewrite(b.DivertIn, "no checksum", unchecked(asked), unchecked(translated))
			b.expectRewrite(b.GuardIn, "a lease but no diverter", k.whole(asked), k.whole(hidden))
			b.expect(b.DivertIn, "malformed", tcNext, k.whole(wireMessage(remote, dest, o.nackFrag(5, 0, 1, 1<<31),
				o.nackFrag(5, 9, 0), o.nackFrag(5, 9, 257, make([]uint32, 9)...), o.nackFrag(5, 9, 64, 1))))
			b.SetLease(0)
			b.expect(b.DivertIn, "diverter with no lease", tcNext, k.whole(asked))
			b.chained = true
			b.expectRewrite(b.GuardIn, "hidden", k.whole(asked), k.whole(hidden))
			b.expectRewrite(b.GuardIn, "length 0", k.whole(wireMessage(remote, dest, toTheEnd)), k.whole(wireMessage(remote, dest, pad(second))))
		}
	}
}

func TestTranslationCoversTheMissingBytes(t *testing.T) {
	b, r := newHookBench(t), rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		size, writerSize := 900+r.IntN(8000), 500+r.IntN(1<<(9+r.IntN(8))-501)
		base, bits := 1+r.IntN(1<<r.IntN(20)), 1+r.IntN(256)
		if size == writerSize {
			continue
		}
		b.record(1<<33, uint16(size), uint16(writerSize))
		asked, want := make([]uint32, (bits+31)/32), make([]uint32, (bits+31)/32)
		asked[0] = 1 << 31
		first, n := (base-1)*size/writerSize, 0
		for ; n < 32*len(want) && (first+n)*writerSize < (base-1+bits)*size; n++ {
			want[n/32] |= 1 << (31 - n%32)
		}
		o, k := wireOrders[r.IntN(2)], ipKinds[r.IntN(len(ipKinds))]
		frame := func(base, bits int, bitmap []uint32) []byte {
			return k.whole(wireMessage(remote, o.infoDest(ownWriter), o.nackFrag(1<<33, uint32(base), uint32(bits), bitmap...)))
		}
		b.expectRewrite(b.DivertIn, "random", frame(base, bits, asked), frame(first+1, max(n, 32*len(want)-31), want))
	}
}

func TestTranslationStopsAtTheLastFragment(t *testing.T) {
	b := newHookBench(t)
	frame := func(nack []byte) []byte { return ipKind{}.whole(wireMessage(remote, little.infoDest(ownWriter), nack)) }
	// Our fragment 6 runs from 7000 to 8400, across the end of the writer's second.
	for fragments, want := range map[uint16][]byte{
		0: little.nackFrag(5, 2, 2, 3<<30), 2: little.nackFrag(5, 2, 1, 1<<31), 3: little.nackFrag(5, 2, 2, 3<<30),
	} {
		if err := b.RecordCut(ownWriter, 5, CutSizes{1400, 4000, fragments}); err != nil {
			t.Fatal(err)
		}
		b.expectRewrite(b.DivertIn, "the last fragment", frame(little.nackFrag(5, 6, 1, 1<<31)), frame(want))
	}
}

// The kernel checks afterwards that the sum a NIC would have made still fits.
func TestRewritingKeepsChecksumComplete(t *testing.T) {
	b := newHookBench(t)
	const checksumComplete = 1 << 2 // BPF_F_TEST_SKB_CHECKSUM_COMPLETE
	udp := datagram(wireMessage(remote, little.infoDest(ownWriter), little.nackFrag(5, 10, 7, 1<<31)))
	for _, udp := range [][]byte{udp, slices.Concat(udp[:6], []byte{0, 0}, udp[8:])} {
		for _, p := range []*ebpf.Program{b.DivertIn, b.GuardIn} {
			frame := ipKind{}.frame(udp, 0, false, 0)
			o := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)), Flags: checksumComplete}
			_, err := p.Run(&o)
			if errors.Is(err, unix.EINVAL) {
				t.Skip("needs Linux 6.11")
			}
			if err != nil || bytes.Equal(o.DataOut, frame) {
				t.Errorf("%v, checksum %x: not rewritten, or %v", p, udp[6:8], err)
			}
		}
	}
}

func TestPacketFullOfNackFrags(t *testing.T) {
	b := newHookBench(t)
	full := func(nack []byte) []byte {
		return ipKind{}.whole(wireMessage(remote, little.infoDest(ownWriter), bytes.Repeat(nack, 1436/len(nack))))
	}
	b.expectRewrite(b.DivertIn, "full", full(little.nackFrag(5, 10, 1, 1<<31)), full(little.nackFrag(5, 3, 1, 1<<31)))
}

func TestGuardOut(t *testing.T) {
	b := newHookBench(t)
	for _, o := range wireOrders {
		from := func(sender [16]byte) []byte { return o.submessage(0x0c, make([]byte, 8), sender[:12]) }
		harmless := slices.Concat(o.dataFrag(ownWriter, 5, 1000), o.data(ownWriter, 7, 8), o.dataFrag(ownWriter, 7, 1344),
			o.data(ownWriter, 8, 8), o.data(builtinWriter, 5, 8), from(remote), o.data(ownWriter, 5, 8), from(ownWriter))
		for _, k := range ipKinds {
			b.expect(b.GuardOut, "harmless", tcNext, k.whole(wireMessage(ownWriter, harmless)))
			b.expect(b.GuardOut, "harmless train", tcNext, k.train(wireMessage(ownWriter, harmless), 64, 1)...)
			for _, clash := range [][]byte{o.dataFrag(ownWriter, 5, 4000), o.dataFrag(ownWriter, 7, 1000), o.data(ownWriter, 6, 0)} {
				b.expect(b.GuardOut, "clash", tcShot, k.whole(wireMessage(ownWriter, harmless, clash)))
				b.expect(b.GuardOut, "another's", tcNext, k.whole(wireMessage(remote, clash)))
			}
		}
	}

	good, bad := wireMessage(remote, little.data(ownWriter, 5, 8)), wireMessage(ownWriter, little.data(ownWriter, 5, 8))
	b.segment = uint32(len(good))
	b.expect(b.GuardOut, "segments", tcNext, ipKind{}.whole(slices.Concat(good, good, good)))
	b.expect(b.GuardOut, "a clash in a later segment", tcShot, ipKind{}.whole(slices.Concat(good, good, bad)))
	b.ForgetCut(ownWriter, 5)
	b.expect(b.GuardOut, "forgotten", tcNext, ipKind{}.whole(bad))
}

// Wherever an IP fragment ends, the guard sees the submessages that follow.
func TestGuardOutReadsAcrossFragments(t *testing.T) {
	b := newHookBench(t)
	for _, k := range ipKinds {
		for filler := 0; filler < 600; filler += 4 {
			for _, after := range [][]byte{nil, little.data(ownWriter, 9, 600)} {
				train := func(size uint16) [][]byte {
					return k.train(wireMessage(ownWriter, little.data(ownWriter, 1, 200+filler), little.submessage(0x09),
						little.dataFrag(ownWriter, 5, size), after), 256, 3)
				}
				b.expect(b.GuardOut, "our size", tcNext, train(1000)...)
				var verdicts []int32
				before := b.GuardDrops()
				for _, frame := range train(4000) {
					verdict, _ := b.run(b.GuardOut, frame)
					verdicts = append(verdicts, verdict)
				}
				if !slices.IsSorted(verdicts) || verdicts[len(verdicts)-1] != tcShot || b.GuardDrops() != before+1 {
					t.Fatalf("%+v, filler %d: verdicts %v, %d counted", k, filler, verdicts, b.GuardDrops()-before)
				}
			}
		}
	}
}

// Whatever comes in, it goes on, as long as before and with a checksum that fits.
func FuzzHooks(f *testing.F) {
	b := newHookBench(f)
	for _, o := range wireOrders {
		f.Add(slices.Concat(o.infoDest(ownWriter), o.nackFrag(5, 4, 33, 1<<31, 1<<31), o.dataFrag(ownWriter, 5, 4000)))
	}
	f.Fuzz(func(t *testing.T, submessages []byte) {
		b.TB = t
		message := wireMessage(ownWriter, submessages[:min(len(submessages), 3000)])
		frame := ipKind{}.whole(message)
		b.SetLease(math.MaxInt64)
		b.expect(b.DivertOut, "outbound", tcRedirect, frame)
		for _, p := range []*ebpf.Program{b.DivertIn, b.GuardIn} {
			verdict, out := b.run(p, frame)
			if verdict != tcNext || !bytes.Equal(out, ipKind{}.whole(out[len(frame)-len(message):])) {
				t.Errorf("verdict %d, and\n%x became\n%x", verdict, frame, out)
			}
			b.SetLease(0)
		}
	})
}
