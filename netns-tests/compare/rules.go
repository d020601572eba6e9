package main

import (
	"math"
	"slices"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const (
	// Under overload shaperd must deliver this share of what plain DDS does,
	// at no more than this multiple of its median age.
	leastShare, mostAge = 0.85, 1.3
	// settling is how long a stack may take to serve a reader that it has just
	// matched, or to deliver to one that is about to leave.
	settling = 500 * time.Millisecond
	// ageResolution is the least age that tells of the link and not the processor.
	ageResolution = 5 * time.Millisecond
)

// rule is one thing that must hold for a reader, as a figure for each run.
type rule struct {
	name string
	// The figure with shaperd may be at most, or must be at least, this
	// multiple of the figure without. At most 0 is "never".
	factor  float64
	atLeast bool
	// certain rules are broken by one run, as no noise can do that.
	certain bool
	// exception, unless empty, names the reason for which the case may break the rule.
	exception     string
	plain, shaped []float64
}

// sides are one reader's runs, without and with shaperd.
type sides struct{ plain, shaped []seen }

func (s sides) all() []seen { return slices.Concat(s.plain, s.shaped) }

func (s sides) measure(r rule, figure func(seen) int) rule {
	for i := range s.plain {
		r.plain = append(r.plain, float64(figure(s.plain[i])))
		r.shaped = append(r.shaped, float64(figure(s.shaped[i])))
	}
	return r
}

// missing counts, for each run, the items that it lacks though every plain run
// had them. A plain run is held against the other plain runs, which shows how
// much of that is chance.
func (s sides) missing(name string, items func(seen) map[int]bool) rule {
	r := rule{name: name, factor: 1}
	var plain []map[int]bool
	for _, v := range s.plain {
		plain = append(plain, items(v))
	}
	lacks := func(has map[int]bool, others []map[int]bool) (count float64) {
		if len(others) == 0 {
			return 0
		}
		for item := range others[0] {
			if !has[item] && !slices.ContainsFunc(others, func(other map[int]bool) bool { return !other[item] }) {
				count++
			}
		}
		return count
	}
	for i := range plain {
		r.plain = append(r.plain, lacks(plain[i], slices.Concat(plain[:i], plain[i+1:])))
		r.shaped = append(r.shaped, lacks(items(s.shaped[i]), plain))
	}
	return r
}

// rules measures all that the case promises to one reader.
func (c testCase) rules(r reader, s sides, ages bool) []rule {
	rules := c.alwaysRules(r, s)
	if c.link.overloaded() {
		return append(rules, c.overloadRules(r, s, ages)...)
	}
	return append(rules, c.fitRule(r, s))
}

func (c testCase) alwaysRules(r reader, s sides) []rule {
	rules := []rule{
		s.measure(rule{name: "corrupt samples", certain: true}, func(v seen) int {
			return len(v.got.Where(func(s lab.Sample) bool { return !s.Intact }))
		}),
		s.measure(rule{name: "samples repeated or out of order", certain: true}, seen.disordered),
		s.measure(rule{name: "never matched", factor: 1}, func(v seen) int { return int(v.matched / never) }),
		s.measure(rule{name: "losses of liveliness"}, func(v seen) (count int) {
			// A lease rightly runs out before the first write and after the last.
			for _, at := range v.losses {
				if len(v.written) > 0 && at > c.topic.Lease && at < min(v.left, v.written[len(v.written)-1].At) {
					count++
				}
			}
			return count
		}),
	}
	if c.owesLastValues(r) {
		rules = append(rules, s.measure(rule{name: "durable last values missing"}, func(v seen) int {
			if v.matched == never {
				return 0
			}
			return v.lacksLastValues()
		}))
	}
	return rules
}

// fitRule is for a load that fits the link: all that arrived without shaperd
// arrives with it. It looks at the samples that were written, in every run,
// while the reader was there.
func (c testCase) fitRule(r reader, s sides) rule {
	first, last := 1, math.MaxInt
	for _, v := range s.all() {
		if r.presence == joins {
			first = max(first, v.writtenBy(v.matched+settling)+1)
		}
		last = min(last, v.writtenBy(v.left-c.burstTime()-settling))
	}
	arrived := func(v seen) map[int]bool {
		seqs := map[int]bool{}
		for _, sample := range v.got {
			if first <= sample.Seq && sample.Seq <= last && !c.mayOverwrite(r, sample.Seq) {
				seqs[sample.Seq] = true
			}
		}
		return seqs
	}
	// Chance picks which samples a lossy link or a reader's timer lets through.
	if c.link.loss > 0 || r.samples() {
		delivered := s.measure(rule{name: "samples delivered", factor: 1, atLeast: true}, func(v seen) int { return len(arrived(v)) })
		if c.countException(r) == overflows {
			delivered.exception = overflows
		}
		return delivered
	}
	rule := s.missing("samples missing", arrived)
	rule.exception = c.countException(r)
	return rule
}

// mayOverwrite reports whether the rest of a sample's burst can push it out of
// the history of a reader that polls. Of those samples, the faster a link is,
// the fewer are taken.
func (c testCase) mayOverwrite(r reader, seq int) bool {
	burst := max(1, c.topic.Burst)
	following := burst - 1 - (seq-1)%burst
	return r.samples() && following >= max(1, r.topic.Depth)*max(1, c.topic.Keys)
}

// overloadRules look at what arrived while, in every run, the link was
// overloaded and the reader was there.
func (c testCase) overloadRules(r reader, s sides, ages bool) []rule {
	from, to := time.Duration(0), c.duration()
	for _, v := range s.all() {
		if r.presence == joins {
			from = max(from, v.matched+settling)
		}
		to = min(to, v.left)
	}
	if to-from < time.Second {
		return nil
	}
	rules := []rule{s.measure(rule{name: "samples delivered under overload", factor: leastShare, atLeast: true, exception: c.countException(r)},
		func(v seen) int {
			if r.local {
				return len(v.got.Between(from, to).Where(func(s lab.Sample) bool { return !c.mayOverwrite(r, s.Seq) }))
			}
			// Readers share the link, and plain DDS may serve one at another's cost.
			return len(v.crossed.Between(from, to))
		})}
	// A busy instance must still be heard once the queues have filled. An idle one is
	// written once, and cannot come too soon.
	filled := max(from, to/3)
	rules = append(rules, s.missing("instances starved", func(v seen) map[int]bool {
		keys := map[int]bool{}
		for _, sample := range v.got.Between(0, to) {
			if sample.At >= filled || sample.Key <= c.topic.IdleKeys {
				keys[sample.Key] = true
			}
		}
		return keys
	}))
	if r.presence == joins {
		from -= settling
	}
	from += c.onset()
	if ages && to-from >= time.Second && !slices.ContainsFunc(s.plain, func(v seen) bool { return len(v.got.Between(from, to)) == 0 }) {
		age := func(v seen) int { return int(max(ageResolution, v.got.Between(from, to).Age(50)).Milliseconds()) }
		rules = append(rules, s.measure(rule{name: "median age in ms", factor: mostAge, exception: c.ageException(r)}, age))
		if allowance := c.ageAllowance(c.ageException(r)); allowance > 0 {
			beyond := s.measure(rule{name: "median age in ms, beyond what the exception allows", factor: mostAge}, age)
			for i := range beyond.shaped {
				beyond.shaped[i] -= float64(allowance.Milliseconds())
			}
			rules = append(rules, beyond)
		}
	}
	return rules
}

// writtenBy returns the number of the last sample that was written by then.
func (v seen) writtenBy(at time.Duration) (seq int) {
	for _, w := range v.written {
		if w.At <= at {
			seq = w.Seq
		}
	}
	return seq
}

// disordered counts within each instance, as DDS promises no order between them.
func (v seen) disordered() (count int) {
	latest := map[int]int{}
	for _, s := range v.got {
		if s.Seq <= latest[s.Key] {
			count++
		}
		latest[s.Key] = max(latest[s.Key], s.Seq)
	}
	return count
}

// lacksLastValues counts the instances whose last sample has not arrived.
func (v seen) lacksLastValues() int {
	last := map[int]int{}
	for _, w := range v.written {
		last[w.Key] = w.Seq
	}
	for _, s := range v.got {
		if last[s.Key] == s.Seq {
			delete(last, s.Key)
		}
	}
	return len(last)
}
