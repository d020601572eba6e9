package main

import (
	"encoding/xml"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestTargets(t *testing.T) {
	c := cell{scenarios[0], lab.Cyclone, fixed}
	all := results{
		c.String(): {Figures: map[figure]float64{images: 72, imagesDue: 300, odometryAge99: 7}},
		cell{c.scenario, c.stack, stock}.String(): {Figures: map[figure]float64{odometryAge99: 60}},
	}
	for _, test := range []struct {
		target target
		want   outcome
	}{
		{atLeast(fixed, images, 72.0/300).times(imagesDue, fixed), met},
		{over(fixed, images, 72), missed},
		{atMost(fixed, odometryAge99, 0.1).times(odometryAge99, stock), missed},
		{atMost(fixed, odometryAge99, 0.2).times(odometryAge99, stock), met},
		{atMost(fixed, odometryAge99, 1).asAim(), aimMissed},
		{atMost(fixed, odometryAge99, 1).times(odometryAge99, tuned), unjudged},
		{atMost(fixed, imageAge50, 162), missed}, // no figure is not a low one
	} {
		if got, text := test.target.judge(c, all); got != test.want {
			t.Errorf("%s: %s, want %s", text, got, test.want)
		}
	}
}

func TestPartialRunsMerge(t *testing.T) {
	dir := t.TempDir()
	for m, delivered := range map[mode]float64{stock: 81, auto: 74} {
		all, err := loadResults(dir)
		if err != nil {
			t.Fatal(err)
		}
		all.merge(results{cell{scenarios[0], lab.Cyclone, m}.String(): {Figures: map[figure]float64{images: delivered, imagesDue: 300}}})
		if err := all.save(dir); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(filepath.Join(dir, pageFile))
	if err != nil || !strings.Contains(string(text), "| 81 (-, -) |  |  |  | 74 (-, -) |") {
		t.Errorf("the page lacks a run (%v):\n%s", err, text)
	}
	if err := xml.Unmarshal([]byte(plot(results{})), new(struct{})); err != nil {
		t.Errorf("the plot is not XML: %v", err)
	}
}

func TestStacksShareTheTCPBridge(t *testing.T) {
	o := options{scenarios: "lossy-overload", stacks: "*", modes: "auto,tcp", jobs: 1}
	cells, err := o.cells()
	if err != nil || len(cells) != 3 {
		t.Fatalf("cells %v, %v; want one for each stack and one for TCP", cells, err)
	}
	all := results{}
	for i, c := range cells {
		all[c.String()] = result{Figures: map[figure]float64{images: []float64{100, 85, 84}[i], imagesDue: 900}}
	}
	s := cells[0].scenario
	if text := s.table(all).markdown(); !strings.Contains(text, "| images of 900 | 100 | 85 / 84 |") {
		t.Errorf("the table is wrong:\n%s", text)
	}
	for stack, want := range map[lab.Stack]outcome{lab.Cyclone: met, lab.FastDDS: missed} {
		if got, text := s.targets[0].judge(cell{s, stack, auto}, all); got != want {
			t.Errorf("%s: %s: %s, want %s", stack, text, got, want)
		}
	}
}

func TestRateAndBurst(t *testing.T) {
	var packets []lab.Packet // four of 1000 bytes each 4 ms
	for i := range 4000 {
		packets = append(packets, lab.Packet{Time: time.UnixMilli(int64(i / 4 * 4)), WireBytes: 1000})
	}
	if got := packetRate(packets); math.Abs(got-8e6) > 1 {
		t.Errorf("rate %f, want 8e6", got)
	}
	if levels := bucketLevels(packets, 8e6); math.Abs(levels[len(levels)-1]-4000) > 1 {
		t.Errorf("burst %f, want 4000", levels[len(levels)-1])
	}
}

func TestRecovery(t *testing.T) {
	odometry := func(lateUntil, last time.Duration) (samples lab.Samples) {
		for at := time.Duration(0); at <= last; at += 20 * time.Millisecond {
			samples = append(samples, lab.Sample{At: at})
			if at <= lateUntil {
				samples[len(samples)-1].Age = time.Second
			}
		}
		return samples
	}
	const fall, end = time.Second, 7 * time.Second
	if got, ok := recovery(odometry(3*time.Second, end), fall, end); !ok || got != 2*time.Second {
		t.Errorf("recovery %v, %t; want 2s", got, ok)
	}
	if _, ok := recovery(odometry(end, end), fall, end); ok {
		t.Error("odometry that stays late has recovered")
	}
	if _, ok := recovery(odometry(0, 4*time.Second), fall, end); ok {
		t.Error("odometry that stops has recovered")
	}
}
