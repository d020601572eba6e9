package policy

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

// A link carries one sample in each service time, from a queue under the policy.
type link struct {
	Contract
	Rule
	service, free time.Duration
	load          Load
	queue         []Sample
	round, seq    int64
	stride        Stride
	depth         int64 // of the writer's history, over all instances; 0 if it gives up nothing
	sent          []Sample
	waits         []time.Duration
}

func (l *link) run(until time.Duration) {
	for len(l.queue) > 0 && l.free <= until {
		s := l.queue[0]
		if s.Seq > l.round && (l.load.Overloaded() || l.KeepLatest > 0) {
			end := RoundEnd(l.Contract, l.queue)
			l.round, l.stride = end, l.stride.Next(end-l.round)
		}
		start := max(l.free, s.Arrived)
		l.sent, l.waits, l.free, l.queue = append(l.sent, s), append(l.waits, start-s.Arrived), start+l.service, l.queue[1:]
	}
}

func (l *link) write(now time.Duration, key int) {
	l.run(now)
	var waited time.Duration
	if len(l.queue) > 0 {
		waited = now - l.queue[0].Arrived
	}
	l.load, l.seq = l.load.Arrival(now, len(l.queue), waited), l.seq+1
	l.queue = append(l.queue, Sample{Seq: l.seq, Arrived: now, Instance: [16]byte{byte(key)}, Whole: true})
	for i := range l.queue {
		l.queue[i].Abandoned = l.depth > 0 && l.queue[i].Seq <= l.seq-l.depth
	}
	Shed(now, l.Contract, l.Rule, Queue{l.queue, l.load, l.round, l.free - l.service, l.stride})
	before := len(l.queue)
	if l.queue = slices.DeleteFunc(l.queue, func(s Sample) bool { return s.Fate != Keep }); len(l.queue) < before {
		l.load = l.load.Dropped(now)
	}
}

// play writes bursts at the given share of the link for 20 s, taking the keys in turn.
func (l *link) play(random *rand.Rand, burst, keys int, share float64) {
	period := time.Duration(float64(l.service) * float64(burst) / share)
	for now := time.Hour; now < time.Hour+20*time.Second; now += period {
		at := now + time.Duration(random.Int64N(int64(period/50)+1))
		for range burst {
			l.write(at, int(l.seq)%keys)
		}
	}
	l.run(2 * time.Hour)
}

func TestWhatTheLinkCarriesOnAverageIsKept(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		l := link{Contract: Contract{Topic: State, History: KeepLast, Keys: Keys(seed % 3), Delivery: Delivery(seed % 2)}, service: time.Duration(2+random.IntN(60)) * ms}
		l.play(random, 1+random.IntN(60), 7, 0.5+random.Float64()*0.48)
		if len(l.sent) != int(l.seq) {
			t.Fatalf("seed %d: %d of %d", seed, len(l.sent), l.seq)
		}
	}
}

func TestOverloadFillsTheLinkWithFreshSamplesOfEveryInstance(t *testing.T) {
	for seed := range uint64(120) {
		random := rand.New(rand.NewPCG(seed, 1))
		l := link{Contract: Contract{Topic: State, Keys: Keys(seed % 3), Delivery: BestEffort}, service: time.Duration(2+random.IntN(20)) * ms}
		keys, burst := 2*(1+random.IntN(4)), 1
		if random.IntN(2) == 0 {
			burst = keys
		}
		l.play(random, burst, keys, float64(2+random.IntN(2)))
		// A sample waits through two writes, and then through a round: one write, at up to three times the link.
		// The last writes are left out: nothing newer comes to replace them.
		late, waits := l.sent[len(l.sent)/2:], l.waits[len(l.sent)/2:len(l.sent)*9/10]
		if len(l.sent) < int(19*time.Second/l.service) || slices.Max(waits) > 4*time.Duration(keys)*l.service+5*together {
			t.Fatalf("seed %d: %d samples, and one waited %v", seed, len(l.sent), slices.Max(waits))
		}
		for key := 0; key < keys && l.Keys != Unkeyed; key++ {
			if !slices.ContainsFunc(late, func(s Sample) bool { return int(s.Instance[0]) == key }) {
				t.Fatalf("seed %d: instance %d of %d starves", seed, key, keys)
			}
		}
	}
}

func TestHiddenInstancesDoNotFallIntoStepWithTheDrops(t *testing.T) {
	for _, delivery := range []Delivery{Reliable, BestEffort} {
		for _, keys := range []int{2, 3, 4, 6} {
			for share := 2; share <= 4; share++ {
				l := link{Contract: Contract{Topic: State, History: KeepLast, Delivery: delivery}, service: 100 * ms, depth: int64(keys)}
				l.play(rand.New(rand.NewPCG(1, 2)), 1, keys, float64(share))
				turns := make([]int, keys)
				for _, s := range l.sent[len(l.sent)/5 : len(l.sent)*9/10] {
					turns[s.Instance[0]]++
				}
				if slices.Min(turns) == 0 || len(l.sent) > 220 {
					t.Errorf("delivery %d, %d times the link: the instances got %v of %d turns", delivery, share, turns, len(l.sent))
				}
			}
		}
	}
}

func TestWhatOverloadMayCost(t *testing.T) {
	for name, c := range map[string]struct {
		Contract
		abandoned bool
		want      Fate
	}{
		"a reply":                          {Contract{Topic: Service, Keys: Unkeyed, History: KeepLast, Delivery: BestEffort}, true, Keep},
		"the ROS graph":                    {Contract{Topic: Discovery, Keys: Unkeyed, History: KeepLast}, true, Keep},
		"KEEP_ALL":                         {Contract{Topic: State, Keys: Unkeyed, History: KeepAll}, true, Keep},
		"KEEP_ALL that would expire":       {Contract{Topic: State, Keys: Unkeyed, History: KeepAll, Lifespan: time.Second}, false, Superseded},
		"KEEP_LAST":                        {Contract{Topic: State, Keys: Unkeyed, History: KeepLast}, false, Superseded},
		"an unknown history":               {Contract{Topic: State, Keys: Unkeyed}, false, Keep},
		"an event that the writer has":     {Contract{Topic: Events, Keys: Unkeyed, History: KeepLast}, false, Keep},
		"an event that it has given up":    {Contract{Topic: Events, Keys: Unkeyed, History: KeepLast}, true, Superseded},
		"a hidden key that the writer has": {Contract{Topic: State, History: KeepLast}, false, Keep},
		"one that it has given up":         {Contract{Topic: State, History: KeepLast}, true, Superseded},
		"the only value of an instance":    {Contract{Topic: State, Keys: KeysShown, History: KeepLast}, false, Keep},
		"nothing known":                    {Contract{}, false, Keep},
	} {
		samples := []Sample{{Seq: 1, Whole: true, Abandoned: c.abandoned, Instance: [16]byte{1}}, {Seq: 2, Arrived: time.Second, Whole: true}}
		if Shed(time.Second, c.Contract, Rule{}, Queue{Samples: samples, Load: Load{overloaded: true}}); samples[0].Fate != c.want || samples[1].Fate != Keep {
			t.Errorf("%s: fates %d and %d, want %d and 0", name, samples[0].Fate, samples[1].Fate, c.want)
		}
	}
}

func TestNoRuleDropsTheLastValueOfADurableInstance(t *testing.T) {
	fresh := func() []Sample {
		return []Sample{{Seq: 1, Whole: true, Instance: [16]byte{1}}, {Seq: 2, Whole: true}, {Seq: 3, Whole: true}}
	}
	kept := func(samples []Sample) (seqs []int64) {
		for _, s := range samples {
			if s.Fate == Keep {
				seqs = append(seqs, s.Seq)
			}
		}
		return seqs
	}
	for durable, want := range map[bool][2][]int64{true: {{1, 3}, {1, 3}}, false: {nil, {3}}} {
		c, aged, deferred := Contract{Topic: State, Keys: KeysShown, Durable: durable}, fresh(), fresh()
		Shed(time.Hour, c, Rule{MaxAge: time.Second}, Queue{Samples: aged})
		if Prune(c, deferred); !slices.Equal(kept(aged), want[0]) || !slices.Equal(kept(deferred), want[1]) {
			t.Errorf("durable %t: max_age keeps %v and a filter %v, want %v", durable, kept(aged), kept(deferred), want)
		}
	}
}
