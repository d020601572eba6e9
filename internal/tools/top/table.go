package top

import "github.com/shaperd/shaperd/internal/tools/view"

const minName = 20

// widths shares what the columns leave between the name and the sparkline.
func (l layout) widths(screen int) (name, spark int) {
	name = screen - 1 // the cursor
	for _, c := range l.columns {
		name -= 1 + c.width
	}
	if !l.traffic || name < minName+len(" HISTORY") {
		return name, 0
	}
	spark = min(max(len("HISTORY"), (name-minName)/2), trendLength)
	return name - 1 - spark, spark
}

func (m *model) heading(l layout) string {
	name, spark := l.widths(m.width)
	line := " " + fit(l.title, name)
	for _, c := range l.columns {
		line += " " + view.Pad(c.title, c.width, true)
	}
	if spark > 0 {
		line += " " + view.Pad("HISTORY", spark, true)
	}
	return m.theme.paint(bold, line)
}

func (m *model) line(l layout, r *row, selected bool) string {
	paint, line := m.theme.paint, " "
	if selected { // one style for the whole line
		paint, line = func(_ style, text string) string { return text }, ">"
	}
	name, spark := l.widths(m.width)
	if r.child {
		line, name = line+"  ", name-2
	}
	line += fit(r.name, name)
	for _, c := range l.columns {
		s := plain
		if c.alarm > 0 && c.value(r) >= c.alarm {
			s = yellow
		}
		line += " " + paint(s, view.Pad(c.text(r), c.width, true))
	}
	if spark > 0 {
		line += " " + paint(cyan, m.theme.sparkline(r.trend.sent, spark))
	}
	if selected {
		return m.theme.paint(reverse, line)
	}
	return line
}
