package shaper_test

import (
	"testing"

	"github.com/shaperd/shaperd/internal/support/radio"
)

// BenchmarkRace plays the same scenes under each law. Its figures are of the
// virtual clock, so one round is enough: -bench Race -benchtime 1x.
func BenchmarkRace(b *testing.B) {
	const seeds, span = 8, 2 * filmFor
	steady := func(up radio.Config) func(uint64) *world {
		return func(seed uint64) *world { return newWorld(radio.Uplink(up), seed) }
	}
	lte := func(seed uint64) *world { return newWorld(radio.Cellular(radio.LTE(seed, 6*simMbit, span)), seed) }
	upload := func(seed uint64) *world {
		w := newWorld(modem(), seed)
		w.cubic(w.up, w.down)
		return w
	}
	download := func(seed uint64) *world {
		w := newWorld(modem(), seed)
		w.cubic(w.down, w.up)
		return w
	}
	for _, scene := range []struct {
		name  string
		world func(seed uint64) *world
		size  int
		hz    float64
	}{
		{"steady", steady(radio.Config{Rate: 20 * simMbit, Delay: 2 * ms}), 100_000, 30},
		{"lte", lte, 40_000, 30},
		{"lte-light", lte, 20_000, 10},
		{"upload", upload, 25_000, 30},
		{"upload-overload", upload, 100_000, 30},
		{"download", download, 25_000, 30},
		{"policer", steady(radio.Config{Policer: radio.Policer{Rate: 10 * simMbit, Burst: 50_000}, Delay: 2 * ms}), 100_000, 30},
	} {
		for _, entrant := range []struct {
			name string
			law  func() law
		}{
			{"none", func() law { return fixed(0) }},
			{"estimator", func() law { return automatic() }},
			{"scream", scream}, {"copa", copa}, {"bbr", bbr},
		} {
			b.Run(scene.name+"/"+entrant.name, func(b *testing.B) {
				sums := map[string]float64{}
				for b.Loop() {
					clear(sums)
					for seed := range uint64(seeds) {
						w := scene.world(seed)
						r := w.add(entrant.law(), scene.size, scene.hz)
						w.run(span)
						sums["images"] += float64(len(r.images))
						sums["use"] += radio.Use(r.images, w.link.Up, 0, span)
						sums["image-p95-ms"] += float64(p95(r.images, 0, span) / ms)
						sums["odometry-p95-ms"] += float64(p95(r.poses, 0, span) / ms)
					}
				}
				for unit, sum := range sums {
					b.ReportMetric(sum/seeds, unit)
				}
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}
