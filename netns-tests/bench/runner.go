package main

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/term"
)

// runCells measures the cells, showing progress on standard error.
func runCells(cells []cell, o *options) results {
	var (
		mu      sync.Mutex // guards fresh and the terminal
		fresh   = results{}
		group   errgroup.Group
		machine sync.RWMutex // a cell that runs alone takes all of it
	)
	origin := describeRun()
	erase := ""
	if term.IsTerminal(int(os.Stderr.Fd())) {
		erase = "\r\x1b[K"
		defer tick(func(elapsed time.Duration) {
			mu.Lock()
			defer mu.Unlock()
			fmt.Fprintf(os.Stderr, "%smeasuring: %d of %d done, %v", erase, len(fresh), len(cells), elapsed.Round(time.Second))
		})()
	}
	group.SetLimit(o.jobs)
	for _, c := range cells {
		lock := machine.RLocker()
		if c.scenario.alone {
			lock = &machine
		}
		lock.Lock()
		group.Go(func() error {
			defer lock.Unlock()
			start := time.Now()
			r, log := c.run(o)
			r.Origin = origin
			outcome := "done"
			if r.Error != "" {
				outcome = "FAILED"
			}
			mu.Lock()
			defer mu.Unlock()
			fresh[c.String()] = r
			fmt.Fprintf(os.Stderr, "%s[%d/%d] %v %s in %.0f s\n%s", erase, len(fresh), len(cells), c, outcome, time.Since(start).Seconds(), log)
			return nil
		})
	}
	_ = group.Wait() // failures are in the results
	return fresh
}

// tick calls show every second until it is stopped, which clears the line.
func tick(show func(elapsed time.Duration)) (stop func()) {
	start, done := time.Now(), make(chan struct{})
	go func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(time.Second):
				show(time.Since(start))
			}
		}
	}()
	return func() {
		done <- struct{}{}
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
}

func commandLine() string {
	words := []string{"scripts/bench"}
	for _, arg := range os.Args[1:] {
		if strings.ContainsAny(arg, " *?[") {
			arg = "'" + arg + "'"
		}
		words = append(words, arg)
	}
	return strings.Join(words, " ")
}
