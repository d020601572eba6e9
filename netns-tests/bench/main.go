// Command bench measures shaperd and its alternatives with real DDS stacks in
// network namespaces. scripts/bench builds and runs it.
//
// A cell is one scenario on one stack in one mode. A trial measures a cell's
// figures, and a scenario's targets compare the figures of its cells.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

type options struct {
	scenarios, stacks, modes string
	duration                 time.Duration
	jobs                     int
	args, env                []string
	seed                     uint64
	trace                    *radio.Trace
	traceFrom                time.Duration
	pcap, out, against       string
	save, verbose, targets   bool
}

func main() {
	var o options
	flag.StringVar(&o.scenarios, "scenario", "*", "scenarios to run, as comma-separated `patterns`")
	flag.StringVar(&o.stacks, "stack", "*", "`stacks`: cyclone, fastdds")
	flag.StringVar(&o.modes, "mode", "*", "`modes`: stock, tbf, tuned, shaperd, auto, no-gate, tcp, mover, old, old-auto")
	flag.DurationVar(&o.duration, "duration", 0, "how long each cell measures (default: the scenario's own)")
	flag.IntVar(&o.jobs, "jobs", 3, "cells to run at once; those that measure CPU or pacing always run alone")
	flag.Func("arg", "another `argument` for shaperd run (repeatable)", func(s string) error { o.args = append(o.args, s); return nil })
	flag.Func("env", "`NAME=VALUE` for shaperd (repeatable)", func(s string) error { o.env = append(o.env, s); return nil })
	flag.Func("shaperd", "the `binary` to measure (default: $SHAPERD_BIN, or this checkout's)", func(s string) error { return os.Setenv("SHAPERD_BIN", s) })
	flag.StringVar(&o.against, "against", "", "an older shaperd `binary`, for the modes old and old-auto and the targets that compare with them")
	flag.Uint64Var(&o.seed, "seed", 1, "decides a radio's losses, and the generated trace")
	flag.Func("trace", "a Mahimahi `file` for the lte scenarios, in place of the generated trace", o.readTrace)
	flag.DurationVar(&o.traceFrom, "trace-from", 0, "how far into the trace to begin")
	flag.StringVar(&o.pcap, "pcap", "", "keep a capture of the robot's cable for each cell in this `folder`, and behind a radio the base's too")
	flag.StringVar(&o.out, "out", "docs", "`folder` of the stored results, the page and the plot")
	flag.BoolVar(&o.save, "save", false, "merge this run into the stored results and rewrite the page and the plot (default with no flags)")
	flag.BoolVar(&o.verbose, "v", false, "print shaperd's pid, and its status and log after each cell")
	flag.BoolVar(&o.targets, "targets", true, "print the targets as met or missed")
	list := flag.Bool("list", false, "list the scenarios")
	rewrite := flag.Bool("page", false, "only write the page and the plot again, from the stored results")
	flag.Parse()
	o.save = o.save || flag.NFlag() == 0

	do := run
	if *rewrite {
		do = rewritePage
	}
	if *list {
		for _, s := range scenarios {
			fmt.Printf("%-24s %s\n", s.name, s.about)
		}
	} else if err := do(&o); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (o *options) readTrace(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	o.trace, err = radio.ReadTrace(file)
	return err
}

func rewritePage(o *options) error {
	all, err := loadResults(o.out)
	if err != nil {
		return err
	}
	return all.save(o.out)
}

func run(o *options) error {
	cells, err := o.cells()
	if err != nil {
		return err
	}
	if os.Geteuid() != 0 {
		return errors.New("network namespaces need root: run scripts/bench")
	}
	all, err := loadResults(o.out)
	if err != nil {
		return err
	}
	fresh := runCells(cells, o)
	all.merge(fresh)

	failed := 0
	for _, s := range scenarios {
		if table := s.table(fresh); table != nil {
			fmt.Printf("\n%s: %s\n%s", s.name, s.about, table.text())
			if o.targets {
				printVerdicts(s.verdicts(all), fresh)
			}
		}
	}
	for _, r := range fresh {
		if r.Error != "" {
			failed++
		}
	}
	if o.save {
		if err := all.save(o.out); err != nil {
			return err
		}
	}
	if failed > 0 {
		return fmt.Errorf("%d of %d cells failed", failed, len(cells))
	}
	return nil
}

// cells returns those that the flags select.
func (o *options) cells() ([]cell, error) {
	if flag.NArg() > 0 {
		return nil, fmt.Errorf("unexpected %q: choose with -scenario, -stack and -mode", flag.Arg(0))
	}
	if o.jobs < 1 || o.duration != 0 && o.duration < time.Second {
		return nil, errors.New("-jobs must be 1 or more, and -duration 1s or more")
	}
	if o.trace != nil && o.save {
		return nil, errors.New("-save keeps only what anyone can measure again, so it does not go with -trace")
	}
	if o.trace != nil && o.scenarios == "*" {
		o.scenarios = "lte*"
	}
	var names []string
	var cells []cell
	for _, s := range scenarios {
		names = append(names, s.name)
		for _, stack := range s.stacks {
			for _, m := range s.modes {
				if (m == oldFixed || m == oldAuto) && o.against == "" {
					continue
				}
				c := cell{s, stack, m}
				listed := slices.ContainsFunc(cells, func(other cell) bool { return other.String() == c.String() })
				if matches(o.scenarios, s.name) && matches(o.stacks, stack) && matches(o.modes, m) && !listed {
					cells = append(cells, c)
				}
			}
		}
	}
	if err := errors.Join(known(o.scenarios, names), known(o.stacks, lab.Stacks), known(o.modes, modes)); err != nil {
		return nil, err
	}
	if len(cells) == 0 {
		return nil, errors.New("those scenarios do not run on that stack in that mode (old and old-auto need -against)")
	}
	return cells, nil
}

func matches[S ~string](patterns string, name S) bool {
	return slices.ContainsFunc(strings.Split(patterns, ","), func(pattern string) bool {
		ok, _ := path.Match(pattern, string(name)) // a bad pattern matches nothing
		return ok
	})
}

func known[S ~string](patterns string, names []S) error {
	for pattern := range strings.SplitSeq(patterns, ",") {
		if !slices.ContainsFunc(names, func(name S) bool { return matches(pattern, name) }) {
			return fmt.Errorf("%q matches none of %v", pattern, names)
		}
	}
	return nil
}
