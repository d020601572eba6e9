package fragment

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"

	"github.com/shaperd/shaperd/rtps"
)

func submessages(t interface{ Fatal(...any) }, message []byte) (subs []rtps.Submessage) {
	m, err := rtps.Parse(message)
	if err != nil {
		t.Fatal(err)
	}
	for s, ok := m.Next(); ok; s, ok = m.Next() {
		if _, ok := s.Writer(); ok {
			subs = append(subs, s)
		}
	}
	return subs
}

func TestCuttingAndReassemblingGivesTheSameBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := noise(rapid.IntRange(1, 200_000).Draw(t, "size"), 0)
		writers := rapid.SampledFrom([]int{300, 1344, 4001, 65000}).Draw(t, "writer's size")
		limit := rapid.IntRange(548, 9000).Draw(t, "limit")
		head := rtps.Data{Reader: 0x104, Writer: 0x103, Seq: 7}
		if rapid.Bool().Draw(t, "inline QoS") {
			head.InlineQoS = rtps.Params{Bytes: []byte{0, 0x70, 0, 4, 1, 2, 3, 4, 0, 1, 0, 0}, BigEndian: true}
		}
		dest, stamp := rtps.Prefix{1}, rtps.Time{Seconds: 5, Valid: true}
		cut := Cut{int64(len(want)), Size(uint16(writers), len(head.InlineQoS.Bytes), limit)}
		if writers+100 < limit && int(cut.FragmentSize) != writers {
			t.Fatalf("cut to %d, though the writer's size fits", cut.FragmentSize)
		}

		// The writer's fragments come in any order, some twice; pieces leave as soon as they can.
		var offsets []int
		for at := 0; at < len(want); at += writers {
			offsets = append(offsets, at)
		}
		offsets = rapid.Permutation(append(offsets, 0, len(want)/2)).Draw(t, "order")
		var pool Pool
		var sample Sample
		var todo Ranges
		todo.Add(cut.All().From, cut.All().To)
		got, total := make([]byte, len(want)), 0
		for _, at := range offsets {
			sample.Add(&pool, int64(at), want[at:min(at+writers, len(want))])
			for run, ok := cut.FirstHeld(&sample, &todo); ok; run, ok = cut.FirstHeld(&sample, &todo) {
				var p Packer
				p.Start(nil, rtps.Header{Version: 0x0203}, limit)
				todo.Remove(run.From, run.From+p.Pieces(dest, stamp, &head, &sample, cut, run))
				s := submessages(t, p.Bytes())[0]
				d, err := rtps.ParseData(s)
				if err != nil || len(p.Bytes()) > limit || s.Dest != dest || s.Time != stamp || d.FragmentSize != cut.FragmentSize ||
					!bytes.Equal(d.InlineQoS.Bytes, head.InlineQoS.Bytes) {
					t.Fatalf("a message of %d bytes: %+v, %v", len(p.Bytes()), s.Context, err)
				}
				total += copy(got[d.Offset():], d.Payload)
			}
		}
		if sample.Release(&pool); !bytes.Equal(got, want) || total != len(want) || pool.Used() != 0 {
			t.Fatalf("%d bytes of %d left, and %d are still on loan", total, len(want), pool.Used())
		}
	})
}

func TestPackerKeepsEachSubmessagesContext(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit := rapid.IntRange(100, 1472).Draw(t, "limit")
		var p Packer
		p.Start(nil, rtps.Header{Version: 0x0203}, limit)
		var want []rtps.Context
		for range 20 {
			s := rtps.Submessage{Kind: rtps.KindData, Flags: 1, Body: make([]byte, rapid.IntRange(20, 90).Draw(t, "size"))}
			s.Source.Version, s.Dest[0] = 0x0203, rapid.ByteRange(0, 2).Draw(t, "dest")
			if seconds := rapid.Uint32Range(0, 2).Draw(t, "time"); seconds > 0 {
				s.Time = rtps.Time{Seconds: seconds, Valid: true}
			}
			if p.Submessage(&s) {
				want = append(want, s.Context)
			}
		}
		got := submessages(t, p.Bytes())
		if len(got) != len(want) || len(p.Bytes()) > limit {
			t.Fatalf("%d of %d submessages, in %d bytes", len(got), len(want), len(p.Bytes()))
		}
		for i, s := range got {
			if s.Context != want[i] || i > 0 && s.Dest == (rtps.Prefix{}) && got[i-1].Dest != s.Dest {
				t.Fatalf("submessage %d has %+v, want %+v", i, s.Context, want[i])
			}
		}
	})
}

func TestRangesAgreeWithAPlainSet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var set Ranges
		var want [64]bool
		for range 30 {
			from := rapid.Int64Range(0, 63).Draw(t, "from")
			to, add := min(from+rapid.Int64Range(0, 12).Draw(t, "length"), 64), rapid.Bool().Draw(t, "add")
			if add {
				set.Add(from, to)
			} else {
				set.Remove(from, to)
			}
			runs := 0
			for n := range int64(64) {
				if n >= from && n < to {
					want[n] = add
				}
				if set.Has(n) != want[n] {
					t.Fatalf("%v: wrong about %d", set.runs, n)
				}
				if want[n] && (n == 0 || !want[n-1]) {
					runs++
				}
			}
			if set.Len() != runs {
				t.Fatalf("%v: want %d runs", set.runs, runs)
			}
		}
	})
}

func TestRangesAreBounded(t *testing.T) {
	var set Ranges
	for n := range int64(MaxRanges + 1) {
		if added := set.Add(4*n, 4*n+3); added != (n < MaxRanges) {
			t.Fatalf("run %d: added %t", n, added)
		}
	}
	if set.Remove(1, 2); set.Len() != MaxRanges {
		t.Errorf("%d runs", set.Len())
	}
}

func TestPoolChargesWhatItHolds(t *testing.T) {
	var pool Pool
	source := make([]byte, MaxBuffer)
	for n := 0; n <= MaxBuffer; n += 1 + n/50 {
		b := pool.Copy(source[:n])
		if pool.Used() != Cost(n) || cap(b) > max(n+n/4+1, minBuffer) {
			t.Fatalf("%d bytes take %d, and are charged %d", n, cap(b), pool.Used())
		}
		pool.Put(b)
	}
	pool.Put(pool.Copy(source))
	if allocs := testing.AllocsPerRun(10, func() { pool.Put(pool.Copy(source)) }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
	pool.Trim()
	if pool.Trim(); pool.idle != 0 || pool.Used() != 0 {
		t.Errorf("%d idle and %d used after two trims", pool.idle, pool.Used())
	}
}
