package main

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// perfect is 400 samples on four keys in 4 s, each of which arrives in 20 ms.
func perfect() seen {
	v := seen{left: never}
	for i := range 400 {
		at, age := time.Duration(i)*10*time.Millisecond, 20*time.Millisecond
		v.written = append(v.written, lab.Write{Seq: i + 1, Key: i%4 + 1, At: at})
		v.got = append(v.got, lab.Sample{Seq: i + 1, Key: i%4 + 1, At: at + age, Age: age, Intact: true})
	}
	return v
}

// A change spoils a perfect run of some round.
type change func(v *seen, round int)

func lose(lost func(seq, round int) bool) change {
	return func(v *seen, round int) {
		v.got = v.got.Where(func(s lab.Sample) bool { return !lost(s.Seq, round) })
	}
}

func loseRange(first, last int) change {
	return lose(func(seq, _ int) bool { return first <= seq && seq <= last })
}

func aged(age time.Duration) change {
	return func(v *seen, _ int) {
		for i := range v.got {
			v.got[i].Age = age
		}
	}
}

func lapse(at time.Duration) change {
	return func(v *seen, _ int) { v.losses = []time.Duration{at} }
}

func TestJudge(t *testing.T) {
	fits, overloaded, lossy := links[0], links[2], links[3]
	visit := func(first, last int) change {
		return func(v *seen, round int) {
			v.matched, v.left = time.Second, 3*time.Second
			lose(func(seq, _ int) bool { return seq < first || seq > last })(v, round)
		}
	}
	for _, test := range []struct {
		name          string
		link          link
		burst         int
		reader        reader
		plain, shaped change
		want          verdict
		rule          string
	}{
		{name: "the same", link: fits},
		{name: "one lost", link: fits, shaped: loseRange(7, 7), want: harmful, rule: "samples missing"},
		{name: "as many, but others", link: fits, plain: loseRange(7, 7), shaped: loseRange(8, 8), want: harmful, rule: "samples missing"},
		{name: "lost by plain too", link: fits, plain: loseRange(1, 9), shaped: loseRange(1, 1)},
		{name: "lost once", link: fits, shaped: lose(func(seq, round int) bool { return seq == 7 && round == 1 }), want: noise},
		{name: "lost in every other round", link: fits, shaped: lose(func(seq, round int) bool { return seq == 7 && round%2 == 1 }), want: unsure},
		{name: "both lose at random", link: fits, want: noise,
			plain:  lose(func(seq, round int) bool { return seq%20 == round }),
			shaped: lose(func(seq, round int) bool { return seq%20 == round+10 })},
		{name: "joins and leaves a little apart", link: fits, reader: reader{presence: joins}, plain: visit(101, 298), shaped: visit(110, 290)},
		{name: "served late after joining", link: fits, reader: reader{presence: joins}, plain: visit(101, 298), shaped: visit(170, 298), want: harmful, rule: "samples missing"},
		{name: "never matched", link: fits, reader: reader{presence: joins}, shaped: func(v *seen, _ int) { v.matched, v.got = never, nil }, want: harmful, rule: "never matched"},
		{name: "polls at another phase", link: fits, reader: reader{topic: lab.Topic{TakeHz: 23}},
			plain: lose(func(seq, _ int) bool { return seq%2 == 0 }), shaped: lose(func(seq, _ int) bool { return seq%2 == 1 })},
		{name: "loss takes others", link: lossy, plain: loseRange(1, 10), shaped: loseRange(11, 20)},
		{name: "loss takes more", link: lossy, plain: loseRange(1, 10), shaped: loseRange(11, 30), want: harmful, rule: "samples delivered"},
		{name: "86% under overload", link: overloaded, shaped: loseRange(1, 55)},
		{name: "84% under overload", link: overloaded, shaped: loseRange(1, 64), want: harmful, rule: "under overload"},
		{name: "starved", link: overloaded, shaped: lose(func(seq, _ int) bool { return seq%4 == 0 && seq > 100 }), want: harmful, rule: "instances starved"},
		{name: "1.25 times as old", link: overloaded, shaped: aged(25 * time.Millisecond)},
		{name: "1.35 times as old", link: overloaded, shaped: aged(27 * time.Millisecond), want: harmful, rule: "median age"},
		{name: "older, and once by far", link: overloaded, want: harmful, rule: "median age",
			shaped: func(v *seen, round int) { aged(40*time.Millisecond+time.Duration(1/round)*time.Second)(v, round) }},
		{name: "polls a faster burst", link: fits, burst: 40, reader: reader{topic: lab.Topic{TakeHz: 23, Depth: 1}}, shaped: loseRange(1, 36)},
		{name: "polls a burst that lacks its end", link: fits, burst: 40, reader: reader{topic: lab.Topic{TakeHz: 23, Depth: 1}}, shaped: loseRange(37, 40), want: harmful},
		{name: "corrupt once", link: overloaded, shaped: func(v *seen, round int) { v.got[5].Intact = round > 1 }, want: harmful, rule: "corrupt"},
		{name: "repeated", link: lossy, shaped: func(v *seen, _ int) { v.got = append(v.got, v.got[399]) }, want: harmful, rule: "repeated"},
		{name: "out of order", link: fits, shaped: func(v *seen, _ int) { slices.Reverse(v.got[:5]) }, want: harmful, rule: "out of order"},
		{name: "no last value", link: overloaded, reader: reader{topic: lab.Topic{Reliable: true, TransientLocal: true}}, shaped: loseRange(398, 398), want: harmful, rule: "durable"},
		{name: "liveliness lost", link: overloaded, shaped: lapse(2 * time.Second), want: harmful, rule: "liveliness"},
		{name: "liveliness lost by plain too", link: overloaded, plain: lapse(2 * time.Second), shaped: lapse(2 * time.Second), want: inherited, rule: "liveliness"},
		{name: "liveliness ends with the writing", link: fits, shaped: lapse(5 * time.Second)},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := testCase{seed: 9, topic: lab.Topic{Hz: 100, Burst: test.burst, Keys: 4, Lease: time.Second}, link: test.link, readers: []reader{test.reader}}
			got := try(c, true, func(number int) round {
				spoil := func(how change) run {
					v := perfect()
					if how != nil {
						how(&v, number)
					}
					v.crossed = v.got
					return run{seen: []seen{v}}
				}
				return round{spoil(test.plain), spoil(test.shaped)}
			})
			if got.verdict() != test.want || !strings.Contains(got.headline(), test.rule) {
				t.Errorf("want %v %s, got %s", test.want, test.rule, got.report(options{}))
			}
		})
	}
}

func TestAnIdleInstanceThatComesEarlyHasNotStarved(t *testing.T) {
	c := testCase{seed: 9, topic: lab.Topic{Hz: 100, Keys: 5, IdleKeys: 1}, link: links[2], readers: []reader{{presence: joins}}}
	idleAt := func(at time.Duration) run {
		v := perfect()
		for i := range v.got {
			v.got[i].Key++
		}
		v.matched, v.got = time.Second, append(v.got, lab.Sample{Seq: 401, Key: 1, At: at, Intact: true})
		v.crossed = v.got
		return run{seen: []seen{v}}
	}
	for at, want := range map[time.Duration]verdict{1100 * time.Millisecond: passed, never: harmful} {
		if got := try(c, false, func(int) round { return round{idleAt(3 * time.Second), idleAt(at)} }); got.verdict() != want {
			t.Errorf("at %v: want %v, got %s", at, want, got.report(options{}))
		}
	}
}

func TestARunThatBreaksOffFailsWithItsLogAndACommand(t *testing.T) {
	got := try(draw(9), true, func(int) round { return round{shaped: run{err: errors.New("shaperd exited by itself")}} })
	report := got.report(options{})
	if got.verdict() != harmful || !strings.Contains(report, "exited by itself") || !strings.HasSuffix(report, "scripts/compare -v -keep bin/kept 9") {
		t.Errorf("got %s", report)
	}
}
