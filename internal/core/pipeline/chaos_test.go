package pipeline

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func randomConfig(random *rand.Rand) string {
	return fmt.Sprintf(`interfaces: [{name: eth0, rate: %s, mtu: %d}]
limits: {memory: %s}
controllers: {c: {period: 20ms, max_tokens: 8, tokens_added_per_period: 8, bytes_per_token: 1024}}
topics: [{match: /a, %s}]`,
		pick(random, "1mbit", "1gbit"), pick(random, 576, 1500), pick(random, "256KiB", "8MiB"),
		pick(random, "priority: 1", "controller: c", "controller: on_demand", "keep_latest: 1", "max_age: 5ms", "max_hz: 20", "polled: true",
			"every_nth: 2", "cut: false", "copies: 2", "copies: 3, controller: c"))
}

// Well-formed traffic in any order must never make wrong bytes leave, nor
// upset the accounts.
func TestAnyOrderOfEventsKeepsBytesAndAccountsRight(t *testing.T) {
	sizes := []int{8, 100, 1400, 3000, 20_000, 140_000}
	var contents [20][]byte
	for seq := range contents {
		contents[seq] = content(int64(seq), sizes[seq%len(sizes)])
	}
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 1))
		r := newRig(t, randomConfig(random))
		r.subscriber(base, true)
		r.subscriber(laptop, random.IntN(2) == 0)
		writers := []*source{r.source("rt/a", true), r.source("rt/a", true).cyclone(), r.source("rt/a", false), r.source("", false)}
		writers = append(writers, r.source("rt/a", true).keyed().durable(), r.source("rt/a", true).with(func(e *discovery.Endpoint) { e.Lifespan = 20 * time.Millisecond }))
		for step := range int64(400) {
			w, reader := pick(random, writers...), pick(random, base, laptop)
			w.to = pick(random, base, base, laptop, group, netip.AddrPortFrom(base.Addr(), 7413))
			seq := 1 + step/25 + random.Int64N(4)
			size := sizes[int(seq)%len(sizes)]
			switch random.IntN(16) {
			case 0, 1, 2, 3:
				w.write(seq, size)
			case 4, 5:
				first := 1 + random.IntN(3)
				w.writePart(seq, size, first, first+random.IntN(20))
			case 6, 7:
				w.beat(max(seq-random.Int64N(6), 1), seq)
			case 8:
				w.ack(reader, seq, seq+random.Int64N(3))
			case 9:
				w.nack(reader, seq, 1+random.Int64N(3), 4+random.Int64N(200))
			case 10:
				gap := rtps.Gap{Writer: w.guid.Entity, Start: seq, Also: setOf(seq+1, seq+3)}
				r.offer(w.to, gap.Append(w.message()))
			case 11:
				pick(random,
					func() { r.reload(randomConfig(random)) }, func() { r.Trigger("on_demand") }, func() { r.lapsed = true },
					func() { r.poll(pick(random, poll.Set, poll.Add, poll.Restore), reader, random.Int64N(3)) }, func() { r.Report() },
					func() {
						goodbye := rtps.Withdrawal(rtps.PublicationsWriter, seq, w.guid)
						r.offer(reader, goodbye.Append(w.message()))
					},
					func() {
						r.directory.Remove(readerAt(reader))
						r.run(time.Millisecond)
						r.subscriber(reader, random.IntN(2) == 0)
					},
					func() { r.run(pick(random, time.Second, 2*roster.IdleTime)) },
				)()
			default:
				for _, d := range r.run(time.Duration(random.IntN(30)) * time.Millisecond).data() {
					if want := contents[d.Seq]; !d.Writer.Builtin() && (int(d.SampleSize) != len(want) || !bytes.HasPrefix(want[d.Offset():], d.Payload)) {
						t.Fatalf("seed %d: wrong bytes of sample %d left", seed, d.Seq)
					}
				}
			}
		}
		// What a filter holds as a last value stays for as long as its reader does.
		r.reload(fast)
		r.poll(poll.Restore, netip.AddrPort{}, 0)
		r.run(roster.OutageTime + 2*roster.IdleTime)
		r.expectForgotten(fmt.Sprint("seed ", seed))
	}
}
