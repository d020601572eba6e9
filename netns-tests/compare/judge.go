package main

import (
	"math"
	"slices"
)

// Plain DDS differs from one run to the next, so a case that breaks a rule is
// played again until harm can be told from noise.
const minRounds, maxRounds = 3, 6

// verdict is ordered from best to worst.
type verdict int

const (
	passed    verdict = iota
	noise             // a round broke a rule, but most did not, or the average holds
	inherited         // what should never happen did, and as much without shaperd
	excepted          // broken in a way that the manual names
	unsure            // broken on average, but by less than the runs differ
	harmful           // broken beyond chance
)

func (v verdict) String() string {
	return [...]string{"passed", "noise", "plain DDS fails too", "exception", "unsure", "FAILED"}[v]
}

// round is a case played once on each side, at the same time.
type round struct{ plain, shaped run }

// finding is a rule that at least one round broke.
type finding struct {
	rule
	reader  string
	verdict verdict
}

// trial is a case and what has come of it so far.
type trial struct {
	testCase
	rounds   []round
	findings []finding
}

// try plays rounds until it has a verdict.
func try(c testCase, ages bool, play func(number int) round) trial {
	t := trial{testCase: c}
	for len(t.rounds) == 0 || t.verdict() == unsure && len(t.rounds) < maxRounds {
		t.rounds = append(t.rounds, play(len(t.rounds)+1))
		t.findings = judge(c, t.rounds, ages)
	}
	return t
}

func (t trial) verdict() (worst verdict) {
	if len(t.rounds) > 1 {
		worst = noise
	}
	for _, f := range t.findings {
		worst = max(worst, f.verdict)
	}
	return worst
}

func judge(c testCase, rounds []round, ages bool) (findings []finding) {
	note := func(reader string, r rule) {
		v := r.verdict()
		if v >= unsure && r.exception != "" {
			v, r.name = excepted, r.name+" ("+r.exception+")"
		}
		if v != passed {
			findings = append(findings, finding{r, reader, v})
		}
	}
	// A run that broke off shows nothing else, so it must not pass for a good one.
	whole := slices.DeleteFunc(slices.Clone(rounds), func(r round) bool { return r.plain.err != nil || r.shaped.err != nil })
	if len(whole) < len(rounds) {
		f := finding{rule: rule{name: "runs that broke off"}, reader: "lab", verdict: unsure}
		for _, r := range rounds {
			f.plain, f.shaped = append(f.plain, r.plain.failures()), append(f.shaped, r.shaped.failures())
		}
		// With shaperd the cause may be a crash or a corrupt sample.
		if slices.Contains(f.shaped, 1) || len(rounds)-len(whole) >= minRounds {
			f.verdict = harmful
		} else if len(whole) > 0 {
			f.verdict = noise
		}
		findings = append(findings, f)
	}
	if len(whole) == 0 {
		return findings
	}
	for i, reader := range c.readers {
		var s sides
		for _, r := range whole {
			s.plain, s.shaped = append(s.plain, r.plain.seen[i]), append(s.shaped, r.shaped.seen[i])
		}
		for _, r := range c.rules(reader, s, ages) {
			note(reader.name, r)
		}
	}
	return findings
}

func (r run) failures() float64 {
	if r.err != nil {
		return 1
	}
	return 0
}

// excess is how far a figure with shaperd is on the wrong side of its limit.
func (r rule) excess(plain, shaped float64) float64 {
	if r.atLeast {
		return r.factor*plain - shaped
	}
	return shaped - r.factor*plain
}

// chance is, by the number of rounds, the multiple of its standard error that
// a difference of two means passes by luck once in 200 times: Student's t.
var chance = [maxRounds + 1]float64{3: 4.6, 4: 3.71, 5: 3.36, 6: 3.17}

func (r rule) verdict() verdict {
	rounds, broken := len(r.plain), 0
	for i := range rounds {
		if r.excess(r.plain[i], r.shaped[i]) > 0 {
			broken++
		}
	}
	plain, plainVariance := meanAndVariance(r.plain)
	shaped, shapedVariance := meanAndVariance(r.shaped)
	if r.atLeast {
		// A count is a whole number, so runs that agree may still be one off by luck.
		plainVariance, shapedVariance = max(plainVariance, 0.25), max(shapedVariance, 0.25)
	}
	excess := r.excess(plain, shaped)
	standardError := math.Sqrt((r.factor*r.factor*plainVariance + shapedVariance) / float64(rounds))
	switch {
	case broken == 0:
		return passed
	case r.factor == 0 && plain > 0:
		r.factor = 1
		return max(inherited, r.verdict())
	case r.certain && plain == 0:
		return harmful
	case excess <= 0 || 2*broken < rounds:
		return noise
	case rounds < minRounds:
		return unsure
	case plain == 0 && broken == rounds: // there is no noise to blame
		return harmful
	case rounds >= 5 && r.apart(): // by luck once in 252 times, however far one run strays
		return harmful
	case excess > chance[rounds]*standardError:
		return harmful
	}
	return unsure
}

// apart reports whether every run with shaperd breaks the rule against every run without.
func (r rule) apart() bool {
	return !slices.ContainsFunc(r.plain, func(plain float64) bool {
		return slices.ContainsFunc(r.shaped, func(shaped float64) bool { return r.excess(plain, shaped) <= 0 })
	})
}

func meanAndVariance(figures []float64) (mean, variance float64) {
	for _, f := range figures {
		mean += f
	}
	mean /= float64(len(figures))
	for _, f := range figures {
		variance += (f - mean) * (f - mean)
	}
	return mean, variance / float64(max(1, len(figures)-1))
}
