package top

import (
	"math"

	"github.com/shaperd/shaperd/internal/tools/view"
)

// A column shows a number, by which its table can be sorted. NaN is "-".
type column struct {
	title string
	width int
	value func(*row) float64
	spell func(*row, float64) string
	// alarm is the value from which the cell is coloured; 0 for never.
	alarm float64
}

func (c column) text(r *row) string {
	switch v := c.value(r); {
	case c.spell != nil && !math.IsNaN(v):
		return c.spell(r, v)
	case math.IsNaN(v):
		return "-"
	case math.IsInf(v, 1):
		return "unlim"
	default:
		return view.Number(v)
	}
}

var (
	offered = column{title: "OFFER", width: 5, value: func(r *row) float64 { return math.Round(r.OfferedBitRate) }}
	sent    = column{title: "SENT", width: 5, value: func(r *row) float64 { return math.Round(r.SentBitRate) }}
	hz      = column{title: "HZ", width: 5, value: func(r *row) float64 { return r.SentHz }}
	delay   = column{title: "DELAY", width: 5, alarm: 0.1,
		value: func(r *row) float64 { return r.QueueDelaySeconds },
		spell: func(_ *row, v float64) string { return view.Delay(v) }}
	drops   = column{title: "DROP", width: 5, alarm: 0.01, value: func(r *row) float64 { return math.Ceil(r.trend.dropRate) }}
	repairs = column{title: "REPAIR", width: 6, alarm: 0.01, value: func(r *row) float64 { return math.Ceil(r.trend.repairRate) }}
	tokens  = column{title: "TOKENS", width: 6, value: func(r *row) float64 {
		if n, ok := view.FewestTokens(r.buckets); ok {
			return count(n)
		}
		return math.NaN()
	}}
	polls = column{title: "POLL", width: 4,
		value: func(r *row) float64 {
			if n, remaining := r.polled(); n > 0 {
				return float64(remaining)
			}
			return math.NaN()
		},
		spell: func(r *row, v float64) string {
			if n, _ := r.polled(); n < len(r.subscribers) {
				return "some"
			} else if v > 999 {
				return "999+"
			}
			return view.Number(v)
		}}
	rate = column{title: "RATE", width: 11,
		value: func(r *row) float64 { return r.rate.BitsPerSecond },
		spell: func(r *row, v float64) string {
			switch {
			case v == 0:
				return "no limit"
			case r.rate.Source == "fixed":
				return view.Number(v) + " fixed"
			}
			return view.Number(v) + " auto"
		}}

	queued = column{title: "QUEUED", width: 7, value: func(r *row) float64 {
		if r.child {
			return math.NaN()
		}
		return float64(r.QueuedSamples)
	}}
	maxTokens = column{title: "MAX", width: 7, value: func(r *row) float64 { return count(r.controller.MaxTokens) }}
	added     = column{title: "ADDED", width: 7, value: func(r *row) float64 { return count(r.controller.TokensAddedPerPeriod) }}
	period    = column{title: "PERIOD", width: 11,
		value: func(r *row) float64 { return r.controller.PeriodSeconds },
		spell: func(_ *row, v float64) string { return view.Period(v) }}
)

func count(n int64) float64 {
	if n == -1 {
		return math.Inf(1)
	}
	return float64(n)
}

// A layout is the shape of one table.
type layout struct {
	tab, title string
	columns    []column
	traffic    bool // its rows have rates to draw, and drops
}

var layouts = [tabCount]layout{
	topicsTab:      {"Topics", "TOPIC", []column{offered, sent, hz, delay, drops, repairs, tokens, polls}, true},
	subscribersTab: {"Subscribers", "SUBSCRIBER", []column{offered, sent, hz, delay, drops, repairs, tokens, polls}, true},
	linksTab:       {"Links", "LINK", []column{offered, sent, hz, delay, drops, repairs, rate}, true},
	controllersTab: {"Controllers", "CONTROLLER", []column{queued, tokens, maxTokens, added, period}, false},
}
