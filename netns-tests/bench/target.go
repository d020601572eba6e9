package main

import (
	"fmt"
	"strings"
)

// target bounds a figure of one mode, by a number or by a multiple of another
// figure from the same scenario and stack.
type target struct {
	mode     mode
	figure   figure
	relation string
	holds    func(value, bound float64) bool
	bound    float64

	baseFigure figure
	baseMode   mode
	aim        bool // hoped for, not required
}

func atLeast(m mode, f figure, bound float64) target {
	return target{mode: m, figure: f, bound: bound, relation: "≥", holds: func(v, b float64) bool { return v >= b }}
}

func atMost(m mode, f figure, bound float64) target {
	return target{mode: m, figure: f, bound: bound, relation: "≤", holds: func(v, b float64) bool { return v <= b }}
}

func over(m mode, f figure, bound float64) target {
	return target{mode: m, figure: f, bound: bound, relation: ">", holds: func(v, b float64) bool { return v > b }}
}

func under(m mode, f figure, bound float64) target {
	return target{mode: m, figure: f, bound: bound, relation: "<", holds: func(v, b float64) bool { return v < b }}
}

func (t target) times(f figure, m mode) target {
	t.baseFigure, t.baseMode = f, m
	return t
}

func (t target) asAim() target {
	t.aim = true
	return t
}

type outcome string

const (
	met       outcome = "met"
	missed    outcome = "MISSED"
	aimMissed outcome = "aim missed"
	unjudged  outcome = "not judged"
)

type verdict struct {
	cell    cell
	outcome outcome
	text    string
}

// verdicts judges the targets whose own cells have been run.
func (s *scenario) verdicts(all results) (list []verdict) {
	for _, stack := range s.stacks {
		for _, t := range s.targets {
			c := cell{s, stack, t.mode}
			if _, ran := all[c.String()]; ran {
				outcome, text := t.judge(c, all)
				list = append(list, verdict{c, outcome, text})
			}
		}
	}
	return list
}

// judge counts a figure that its cell failed to produce as a miss.
func (t target) judge(c cell, all results) (outcome, string) {
	value, measured := all.figure(c, t.figure)
	text := fmt.Sprintf("%s: %s", t.figure, all.format(c, t.figure))
	bound, basis := t.bound, ""
	if t.baseFigure != "" {
		base, ok := all.figure(cell{c.scenario, c.stack, t.baseMode}, t.baseFigure)
		if !ok && measured {
			return unjudged, fmt.Sprintf("%s; mode %s has no figure to compare with", text, t.baseMode)
		}
		name := string(t.baseFigure)
		if t.baseMode != t.mode {
			name = string(t.baseMode)
		}
		bound, basis = t.bound*base, fmt.Sprintf(" (%g × %s)", t.bound, name)
	}
	verb, failure := "want", missed
	if t.aim {
		verb, failure = "aim at", aimMissed
	}
	text = fmt.Sprintf("%s; %s %s %s%s", text, verb, t.relation, number(bound), basis)
	if measured && t.holds(value, bound) {
		return met, text
	}
	return failure, text
}

// printVerdicts prints those on this run's cells. The figures that they are
// compared with may be stored ones.
func printVerdicts(list []verdict, fresh results) {
	for _, v := range list {
		if _, ok := fresh[v.cell.String()]; ok {
			fmt.Printf("  %-10s  %-7s  %-7s  %s\n", v.outcome, v.cell.stack, v.cell.mode, v.text)
		}
	}
}

// number rounds to three significant digits, or to a whole number.
func number(v float64) string {
	switch {
	case v >= 99.95:
		return fmt.Sprintf("%.0f", v)
	case v >= 0.001:
		return fmt.Sprintf("%.3g", v)
	}
	return strings.TrimSuffix(strings.TrimRight(fmt.Sprintf("%.4f", v), "0"), ".")
}
