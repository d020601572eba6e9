package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// headline is the trial in one line.
func (t trial) headline() string {
	verdict := t.verdict()
	if verdict == passed {
		return fmt.Sprintf("seed %d: passed", t.seed)
	}
	var broken []string
	for _, f := range t.findings {
		if f.verdict == verdict && !slices.Contains(broken, f.name) {
			broken = append(broken, f.name)
		}
	}
	line := fmt.Sprintf("seed %d: %v in round %d%s", t.seed, verdict, len(t.rounds), t.marks())
	return strings.Join(append([]string{line}, broken...), "; ")
}

// report is the case in words, the figures of both sides, and how to repeat it.
func (t trial) report(o options) string {
	lines := []string{t.String()}
	say := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	for _, f := range t.findings {
		say("%v: %s: %s: plain %v, shaperd %v, want %s", f.verdict, f.reader, f.name, f.plain, f.shaped, f.limit())
	}
	last := t.rounds[len(t.rounds)-1]
	for i, side := range []run{last.plain, last.shaped} {
		name := [...]string{"plain", "shaperd"}[i]
		for j, v := range side.seen {
			joined := ""
			if v.matched == never {
				joined = ", never matched"
			} else if v.matched > 0 {
				joined = fmt.Sprintf(", matched at %.1f s", v.matched.Seconds())
			}
			say("last round, %s, %s%s: %d of %d, median age %v: %.100s", t.readers[j].name, name, joined,
				len(v.got), len(v.written), v.got.Age(50).Round(time.Millisecond), v.got.String())
		}
	}
	drops := ""
	for reason, count := range last.shaped.drops.All() {
		if count > 0 {
			drops += fmt.Sprintf(", %s %d", reason, count)
		}
	}
	say("last round, shaperd's drops: %d%s", last.shaped.drops.Total(), drops)
	for i, r := range t.rounds {
		if r.plain.err != nil {
			say("round %d, plain: %v", i+1, r.plain.err)
		}
		if r.shaped.err != nil {
			say("round %d, shaperd: %v", i+1, r.shaped.err)
		}
	}
	say("repeat, keeping pcaps and logs: %s", o.command(t.seed))
	return t.headline() + strings.ReplaceAll("\n"+strings.Join(lines, "\n"), "\n", "\n    ")
}

func (r rule) limit() string {
	switch {
	case r.factor == 0:
		return "none"
	case r.atLeast:
		return fmt.Sprintf("at least %g times plain", r.factor)
	}
	return fmt.Sprintf("at most %g times plain", r.factor)
}

// summary lists, by seed, the trials that did not simply pass.
func summary(trials []trial) string {
	var text strings.Builder
	var counts [harmful + 1]int
	for _, t := range trials {
		counts[t.verdict()]++
		if t.verdict() != passed {
			fmt.Fprintln(&text, t.headline())
		}
	}
	fmt.Fprintf(&text, "%d cases: %d passed at once, %d passed when repeated (noise), %d where plain DDS fails too, %d named exceptions, %d unsure, %d failed",
		len(trials), counts[passed], counts[noise], counts[inherited], counts[excepted], counts[unsure], counts[harmful])
	return text.String()
}
