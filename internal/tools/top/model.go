package top

import (
	"cmp"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/internal/control/status"
)

type model struct {
	theme         theme
	width, height int

	status status.Status
	lost   error // why the last report did not come
	tables [tabCount][]*row
	trends map[string]*trend

	tab    int
	panes  [tabCount]pane
	filter string
	prompt *prompt
	notice string
	help   bool
	quit   bool
}

// A pane is how the user has arranged one table.
type pane struct {
	sortBy   int // an index of its columns; one past the last is the name
	reversed bool
	open     map[string]bool // the rows whose children show
	selected string          // the id of the row that the cursor follows; empty while it rests at the top
	cursor   int
	scroll   int
}

func newModel(t theme) *model {
	m := &model{theme: t, width: 80, height: 24}
	for i := range m.panes {
		m.panes[i].open = map[string]bool{}
	}
	return m
}

// report takes the outcome of a periodic request for the status.
func (m *model) report(s status.Status, err error) {
	if m.lost = err; err != nil {
		return
	}
	if s.UptimeSeconds < m.status.UptimeSeconds { // restarted, so its counters did too
		m.trends = nil
	}
	m.refresh(s)
	recorded := map[string]bool{}
	m.each(func(r *row) {
		if !recorded[r.id] { // a subscription shows in two tables
			recorded[r.id] = true
			r.trend.record(s.UptimeSeconds, r)
		}
	})
}

// refresh shows a status without adding to the trends, which are evenly spaced.
func (m *model) refresh(s status.Status) {
	m.status, m.tables = s, buildRows(s)
	trends := map[string]*trend{}
	m.each(func(r *row) {
		r.trend = cmp.Or(trends[r.id], m.trends[r.id], &trend{})
		trends[r.id] = r.trend
	})
	m.trends = trends
}

func (m *model) each(visit func(*row)) {
	for _, table := range m.tables {
		for _, r := range table {
			visit(r)
			for _, child := range r.children {
				visit(child)
			}
		}
	}
}

// visible returns the rows of the present table, filtered and sorted, and puts
// the cursor on the selected one, or where that was.
func (m *model) visible() (rows []*row) {
	p := &m.panes[m.tab]
	filter := strings.ToLower(m.filter)
	matches := func(r *row) bool { return strings.Contains(strings.ToLower(r.name), filter) }
	for _, r := range m.sorted(m.tables[m.tab]) {
		if matches(r) {
			rows = append(rows, r)
			if p.open[r.id] {
				rows = append(rows, m.sorted(r.children)...)
			}
		} else if found := slices.DeleteFunc(m.sorted(r.children), func(c *row) bool { return !matches(c) }); len(found) > 0 {
			rows = append(append(rows, r), found...)
		}
	}
	if i := slices.IndexFunc(rows, func(r *row) bool { return r.id == p.selected }); i >= 0 {
		p.cursor = i
	}
	if p.selected != "" {
		p.moveTo(p.cursor, rows)
	}
	return rows
}

func (m *model) sorted(rows []*row) []*row {
	p, columns := &m.panes[m.tab], layouts[m.tab].columns
	return slices.SortedStableFunc(slices.Values(rows), func(a, b *row) int {
		order := strings.Compare(a.name, b.name)
		if p.sortBy < len(columns) {
			value := columns[p.sortBy].value
			order = cmp.Or(cmp.Compare(value(b), value(a)), order)
		}
		if p.reversed {
			return -order
		}
		return order
	})
}

func (p *pane) moveTo(i int, rows []*row) {
	p.cursor = max(0, min(i, len(rows)-1))
	if len(rows) > 0 {
		p.selected = rows[p.cursor].id
	}
}
