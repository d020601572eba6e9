// Compare is the differential test. From a seed it draws a case (draw.go),
// plays it on real DDS stacks without and with shaperd (run.go), measures what
// each reader saw (rules.go), and repeats it until harm can be told from noise
// (judge.go). Run it through scripts/compare.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

type options struct {
	ages, control, alwaysCut bool
	keep                     string
}

func main() {
	o := options{ages: true}
	jobs := flag.Int("jobs", 2*runtime.NumCPU(), "how many cases to play at once")
	list := flag.Bool("list", false, "describe the cases, and play none")
	secured := flag.Bool("secured", false, "leave out the seeds that have no DDS Security")
	verbose := flag.Bool("v", false, "give the figures of cases that pass too")
	flag.StringVar(&o.keep, "keep", "", "keep each run's pcap, samples and logs in this `folder`")
	flag.BoolVar(&o.control, "control", false, "test the judge: leave shaperd out of both sides")
	flag.BoolVar(&o.alwaysCut, "always-cut", false, "never set cut: false, even for a reader that needs it")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: scripts/compare [FLAG]... SEEDS...    such as 1-300, or 7,12 40-45")
		flag.PrintDefaults()
	}
	flag.Parse()
	seeds, err := parseSeeds(flag.Args())
	if err == nil && *jobs < 1 {
		err = errors.New("-jobs must be 1 or more")
	}
	if err == nil && o.keep != "" {
		err = os.MkdirAll(o.keep, 0o755)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		flag.Usage()
		os.Exit(2)
	}
	if *secured {
		seeds = slices.DeleteFunc(seeds, func(seed uint64) bool { return draw(seed).protection == lab.Unprotected })
	}
	if *list {
		for _, seed := range seeds {
			fmt.Printf("seed %d\n%v\n\n", seed, draw(seed))
		}
		return
	}

	trials := make([]trial, len(seeds))
	var group errgroup.Group
	group.SetLimit(*jobs)
	for i, seed := range seeds {
		group.Go(func() error {
			trials[i] = o.compare(seed)
			if *verbose || trials[i].verdict() > noise {
				fmt.Println(trials[i].report(o))
			} else {
				fmt.Println(trials[i].headline())
			}
			return nil
		})
	}
	_ = group.Wait() // failures are in the trials
	fmt.Printf("\nSummary\n%s\n", summary(trials))
	if slices.ContainsFunc(trials, func(t trial) bool { return t.verdict() == harmful }) {
		os.Exit(1)
	}
}

// compare plays both sides of each round at once, so that they meet the same
// load on the machine.
func (o options) compare(seed uint64) trial {
	c := draw(seed)
	return try(c, o.ages, func(number int) (r round) {
		play := func(side string, shaped bool) run {
			how := setup{shaped: shaped, alwaysCut: o.alwaysCut}
			if o.keep != "" {
				how.keep = filepath.Join(o.keep, fmt.Sprintf("%d-round%d-%s", seed, number, side))
			}
			return c.play(how)
		}
		var plain sync.WaitGroup
		plain.Go(func() { r.plain = play("plain", false) })
		r.shaped = play("shaperd", !o.control)
		plain.Wait()
		return r
	})
}

func (o options) command(seed uint64) string {
	flags := "-v -keep bin/kept"
	if o.control {
		flags += " -control"
	}
	if o.alwaysCut {
		flags += " -always-cut"
	}
	return fmt.Sprintf("scripts/compare %s %d", flags, seed)
}

const maxSeeds = 100_000

// parseSeeds reads numbers and ranges, apart or joined by commas.
func parseSeeds(args []string) (seeds []uint64, err error) {
	for _, word := range strings.Fields(strings.ReplaceAll(strings.Join(args, " "), ",", " ")) {
		from, to, isRange := strings.Cut(word, "-")
		if !isRange {
			to = from
		}
		first, errFirst := strconv.ParseUint(from, 10, 63)
		last, errLast := strconv.ParseUint(to, 10, 63)
		if errFirst != nil || errLast != nil || last < first {
			return nil, fmt.Errorf("%q is neither a seed nor a rising range of seeds (flags go first)", word)
		}
		if uint64(len(seeds))+last-first >= maxSeeds {
			return nil, fmt.Errorf("more than %d seeds", maxSeeds)
		}
		for seed := first; seed <= last; seed++ {
			seeds = append(seeds, seed)
		}
	}
	if len(seeds) == 0 {
		return nil, errors.New("no seeds given")
	}
	slices.Sort(seeds)
	return slices.Compact(seeds), nil
}
