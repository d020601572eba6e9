package top

import (
	"cmp"
	"math"
	"slices"
	"strconv"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/tools/view"
)

// A column shows a number or words, by which its table can be sorted. NaN is "-".
type column struct {
	title string
	width int
	value func(*row) float64
	spell func(*row, float64) string
	// alarm is the value from which the cell is coloured; 0 for never.
	alarm float64
	// optional leaves it out while no row has a value.
	optional bool
	words    func(*row) string // in place of all of these but the title
}

// compare orders rows by the column: the largest number first, or the first words.
func (c column) compare(a, b *row) int {
	if c.words != nil {
		return cmp.Compare(c.words(a), c.words(b))
	}
	return cmp.Compare(c.value(b), c.value(a))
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
	acked   = column{title: "ACKED", width: 5,
		value: func(r *row) float64 {
			switch r.acks {
			case status.AcksCounted:
				return r.PerSecond.Acknowledged
			case "":
				return math.NaN()
			}
			return -1
		},
		spell: func(r *row, v float64) string {
			switch r.acks {
			case status.AcksBestEffort:
				return "b-e"
			case status.AcksUnseen:
				return "?"
			}
			if v < r.SentHz/2 && view.Unasked(r.Traffic) {
				return "later"
			}
			return view.Number(v)
		}}
	delay = column{title: "DELAY", width: 5, alarm: 0.1,
		value: func(r *row) float64 { return r.QueueDelaySeconds },
		spell: func(_ *row, v float64) string { return view.Delay(v) }}
	drops   = column{title: "DROP", width: 5, alarm: 0.01, value: func(r *row) float64 { return math.Ceil(r.trend.dropRate) }}
	repairs = column{title: "REPAIR", width: 6, alarm: 0.01, value: func(r *row) float64 { return math.Ceil(r.trend.repairRate) }}
	tokens  = column{title: "TOKENS", width: 6, optional: true, value: func(r *row) float64 {
		if n, ok := view.FewestTokens(r.buckets); ok {
			return count(n)
		}
		return math.NaN()
	}}
	polls = column{title: "POLL", width: 4, optional: true,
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

	node = column{title: "NODE", words: func(r *row) string {
		if len(r.nodes) > 1 {
			return strconv.Itoa(len(r.nodes)) + " nodes"
		}
		return cmp.Or(r.nodes...)
	}}
	rule     = column{title: "RULE", words: func(r *row) string { return r.rule }}
	typeName = column{title: "TYPE", words: func(r *row) string { return r.typeName }}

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

// byName stands for a column's title where a table is sorted by its names.
const byName = "name"

// expendable are the numbers that a narrow screen does without, in that order.
var expendable = []column{repairs, tokens, offered}

// A layout is the shape of one table.
type layout struct {
	tab, title string
	numbers    []column
	words      []column // as many as there is room for
	traffic    bool     // its rows have rates to draw
}

var (
	trafficNumbers = []column{offered, sent, hz, acked, delay, drops, repairs, tokens, polls}
	trafficWords   = []column{node, rule, typeName}
)

var layouts = [tabCount]layout{
	topicsTab:      {"Topics", "TOPIC", trafficNumbers, trafficWords, true},
	subscribersTab: {"Subscribers", "SUBSCRIBER", trafficNumbers, trafficWords, true},
	linksTab:       {"Links", "LINK", []column{offered, sent, hz, acked, delay, drops, repairs, rate}, nil, true},
	controllersTab: {"Controllers", "CONTROLLER", []column{queued, tokens, maxTokens, added, period}, nil, false},
}

// order returns how rows compare by the column with this title, and then by name.
func (l layout) order(title string) func(a, b *row) int {
	columns := slices.Concat(l.numbers, l.words)
	i := slices.IndexFunc(columns, func(c column) bool { return c.title == title })
	return func(a, b *row) (order int) {
		if i >= 0 {
			order = columns[i].compare(a, b)
		}
		return cmp.Or(order, cmp.Compare(a.name, b.name))
	}
}
