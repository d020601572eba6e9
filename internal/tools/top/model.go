package top

import (
	"cmp"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/internal/control/status"
)

type model struct {
	glyphs        glyphs
	width, height int

	status status.Status
	lost   error // why the last report did not come
	tables [tabCount][]*row
	trends map[string]*trend

	page   page
	scroll int // of a page other than the tables
	tab    int
	all    bool // idle rows show too
	panes  [tabCount]pane
	filter string
	prompt *prompt
	notice string
	quit   bool
}

type page int

const (
	tablesPage page = iota
	detailPage      // of the selected row
	helpPage
)

// A pane is how the user has arranged one table.
type pane struct {
	sortBy   string // the title of a column, or byName
	reversed bool
	open     map[string]bool // the rows whose children show
	selected string          // the id of the row that the cursor follows; empty while it rests at the top
	cursor   int
	scroll   int
}

func newModel(g glyphs, all bool) *model {
	m := &model{glyphs: g, all: all, width: 80, height: 24}
	for i := range m.panes {
		m.panes[i] = pane{sortBy: layouts[i].numbers[0].title, open: map[string]bool{}}
	}
	return m
}

// report takes the outcome of a periodic request for the status.
func (m *model) report(s status.Status, err error) {
	if m.lost = err; err != nil {
		for _, t := range m.trends {
			t.skip()
		}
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

// visible returns the rows of the present table, filtered and sorted, and how many
// more are idle. It puts the cursor on the selected one, or where that was.
func (m *model) visible() (rows []*row, hidden int) {
	p := &m.panes[m.tab]
	table := slices.DeleteFunc(slices.Clone(m.tables[m.tab]), func(r *row) bool {
		return !m.matches(r) && !slices.ContainsFunc(r.children, m.matches)
	})
	table, hidden = m.shown(table)
	for _, r := range table {
		var children []*row
		if !m.matches(r) {
			children = slices.DeleteFunc(slices.Clone(r.children), func(c *row) bool { return !m.matches(c) })
		} else if p.open[r.id] {
			children = r.children
		}
		children, idle := m.shown(children)
		rows, hidden = append(append(rows, r), children...), hidden+idle
	}
	if i := slices.IndexFunc(rows, func(r *row) bool { return r.id == p.selected }); i >= 0 {
		p.cursor = i
	}
	if p.selected != "" {
		p.moveTo(p.cursor, rows)
	}
	return rows, hidden
}

func (m *model) matches(r *row) bool {
	filter := strings.ToLower(m.filter)
	has := func(text string) bool { return strings.Contains(strings.ToLower(text), filter) }
	return filter == "" || has(r.name) || has(r.typeName) || slices.ContainsFunc(r.nodes, has)
}

// shown returns rows in the pane's order, less so many that are idle.
func (m *model) shown(all []*row) (rows []*row, hidden int) {
	p := &m.panes[m.tab]
	rows = slices.DeleteFunc(slices.Clone(all), func(r *row) bool { return r.idle && !m.all })
	if slices.SortStableFunc(rows, layouts[m.tab].order(p.sortBy)); p.reversed {
		slices.Reverse(rows)
	}
	return rows, len(all) - len(rows)
}

// detailed returns the selected row, idle or not, or nil if it has gone.
func (m *model) detailed() (found *row) {
	m.each(func(r *row) {
		if r.id == m.panes[m.tab].selected {
			found = r
		}
	})
	return found
}

func (p *pane) moveTo(i int, rows []*row) {
	p.cursor = max(0, min(i, len(rows)-1))
	if len(rows) > 0 {
		p.selected = rows[p.cursor].id
	}
}
