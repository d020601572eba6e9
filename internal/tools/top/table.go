package top

import (
	"math"
	"slices"

	"github.com/shaperd/shaperd/internal/tools/view"
)

const (
	minName  = 14 // numbers give way before a name has less
	goodName = 26 // the first column of words, before it has less than this
	longName = 48 // and the others
	maxWords = 32
	minSpark = len("HISTORY")
)

// A grid is a layout fitted to some rows and a screen.
type grid struct {
	title       string
	name, spark int
	columns     []column
}

// fit leaves out the columns in which no row has anything, and then those that find no room.
func (l layout) fit(rows []*row, screen int) grid {
	g, longest := grid{title: l.title}, len(l.title)
	for _, r := range rows {
		longest = max(longest, cells(r.label()))
	}
	room := screen - 1 - minName // the cursor takes one
	for _, c := range l.numbers {
		if !c.optional || slices.ContainsFunc(rows, func(r *row) bool { return !math.IsNaN(c.value(r)) }) {
			g.columns, room = append(g.columns, c), room-1-c.width
		}
	}
	for _, c := range expendable {
		if i := slices.IndexFunc(g.columns, func(o column) bool { return o.title == c.title }); room < 0 && i >= 0 {
			g.columns, room = slices.Delete(g.columns, i, i+1), room+1+c.width
		}
	}
	g.name = minName
	widenName := func(to int) {
		more := max(0, min(to-g.name, room))
		g.name, room = g.name+more, room-more
	}
	widenName(min(longest, goodName))
	var words []column
	for _, c := range l.words {
		need := 0
		for _, r := range rows {
			need = max(need, cells(c.words(r)))
		}
		if c.width = min(max(need, len(c.title)), maxWords, room-1); need > 0 && c.width >= min(need, minName) && c.width >= len(c.title) {
			words, room = append(words, c), room-1-c.width
		}
		widenName(min(longest, longName))
	}
	if widenName(longest); l.traffic && room > minSpark {
		g.spark = min(room-1, trendLength)
		room -= 1 + g.spark
	}
	widenName(screen)
	g.columns = append(words, g.columns...)
	return g
}

func (r *row) label() string {
	if r.child {
		return "  " + r.name
	}
	return r.name
}

// heading underlines the title of the column that the rows are sorted by.
func (g grid) heading(sortBy string) line {
	l := styled(plain, " ").add(bold, fit(g.title, g.name))
	for _, c := range g.columns {
		padding := view.Pad("", c.width-len(c.title), false)
		if l = l.add(plain, " "); c.words == nil {
			l, padding = l.add(plain, padding), ""
		}
		l = l.add(bold.Underline(c.title == sortBy), c.title).add(plain, padding)
	}
	if g.spark > 0 {
		l = l.add(bold, " "+view.Pad("HISTORY", g.spark, true))
	}
	return l
}

func (m *model) line(g grid, r *row, selected bool) line {
	cursor, indent, style := " ", "", plain
	if selected {
		cursor = ">"
	}
	if r.child {
		indent = "  "
	}
	if r.idle {
		style = faint
	}
	l := styled(style, cursor+indent+fit(r.name, g.name-len(indent)))
	for _, c := range g.columns {
		switch {
		case c.words != nil:
			l = l.add(style, " "+fit(c.words(r), c.width))
		case c.alarm > 0 && c.value(r) >= c.alarm:
			l = l.add(yellow, " "+view.Pad(c.text(r), c.width, true))
		default:
			l = l.add(style, " "+view.Pad(c.text(r), c.width, true))
		}
	}
	if g.spark > 0 {
		const headroom = 4.0 / 3 // or the bars of one row would run into the next
		sent := r.trend.sent.last(g.spark)
		l = append(l.add(plain, " "), m.glyphs.chart(sent, sent.peak()*headroom, g.spark, 1, cyan)[0]...)
	}
	if selected {
		// Bars in reverse would read upside down, so the highlight ends before them.
		for i := range l[:1+len(g.columns)] {
			l[i].style = reverse
		}
	}
	return l
}
