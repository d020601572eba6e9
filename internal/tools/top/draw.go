package top

import (
	"fmt"
	"slices"
	"strings"

	"github.com/charmbracelet/x/ansi"

	"github.com/shaperd/shaperd/internal/tools/view"
)

const (
	minWidth, minHeight = 60, 12
	hints               = "q quit  ? help  enter open  s sort  / filter  t trigger  p poll  u restore"
)

const help = `Keys
  1-4, tab     choose a table      up, down, j, k, PgUp, PgDn, g, G   move
  enter        show or hide a row's subscribers, topics or buckets
  s, r         sort by the next column; reverse the order
  /, esc       filter by name; clear the filter
  t            trigger the row's controller
  p            poll: pass a number of samples, then none
  +, u         poll one more sample; restore the normal subscription
  q            quit

Columns
  OFFER, SENT  bit/s that writers offered; bit/s that left, with headers
  HZ           samples sent each second
  DELAY        how long the oldest queued sample has waited
  DROP, REPAIR drops, and repair packets, each second
  TOKENS       what the controller's emptiest bucket holds
  POLL         samples still to pass; "some" if only some are polled
  HISTORY      SENT, scaled to its own peak

Press any key.`

// lines returns the screen: exactly height lines, none wider than width.
func (m *model) lines() []string {
	var lines []string
	switch {
	case m.width < minWidth || m.height < minHeight:
		lines = []string{fmt.Sprintf("top needs %dx%d; q quits", minWidth, minHeight)}
	case m.help:
		lines = strings.Split(help, "\n")
	default:
		lines = m.tablesScreen()
	}
	screen := make([]string, m.height)
	for i, line := range lines[:min(len(lines), m.height)] {
		screen[i] = ansi.Truncate(strings.TrimRight(line, " "), m.width, "")
	}
	return screen
}

func (m *model) tablesScreen() []string {
	lines := []string{m.theme.paint(bold, clip(view.Summary(m.status), m.width))}
	if m.lost != nil {
		lines[0] = m.theme.paint(red, clip("STALE, retrying: "+m.lost.Error(), m.width))
	}
	if links := m.tables[linksTab]; m.tab != linksTab && len(links) > 0 {
		lines = append(lines, m.heading(layouts[linksTab]))
		for _, r := range links[:min(len(links), m.height/8)] {
			lines = append(lines, m.line(layouts[linksTab], r, false))
		}
	}

	rows, p, l := m.visible(), &m.panes[m.tab], layouts[m.tab]
	lines = append(lines, "", m.tabs(), m.heading(l))
	bottom := []string{m.rule(len(rows)), "", "", "", m.footer()}
	room := m.height - len(lines) - len(bottom)
	p.scroll = max(0, p.cursor-room+1, min(p.scroll, p.cursor, len(rows)-room))
	body := make([]string, room)
	for i, r := range rows[p.scroll:min(len(rows), p.scroll+room)] {
		body[i] = m.line(l, r, p.scroll+i == p.cursor)
	}
	switch {
	case len(rows) > 0:
		copy(bottom[1:], m.details(l, rows[p.cursor]))
	case m.filter != "":
		body[0] = " Nothing matches the filter; esc clears it."
	default:
		body[0] = " None yet."
	}
	return slices.Concat(lines, body, bottom)
}

func (m *model) tabs() (line string) {
	for i, l := range layouts {
		if i == m.tab {
			line += m.theme.paint(reverse, fmt.Sprintf("[%d %s]", i+1, l.tab))
		} else {
			line += fmt.Sprintf(" %d %s ", i+1, l.tab)
		}
	}
	return line
}

// rule parts the table from the details, and says how the table is arranged.
func (m *model) rule(rows int) string {
	p, columns := m.panes[m.tab], layouts[m.tab].columns
	by := "name"
	if p.sortBy < len(columns) {
		by = columns[p.sortBy].title
	}
	if p.reversed {
		by += ", reversed"
	}
	if m.filter != "" {
		by += ", filter " + m.filter
	}
	return clip(fmt.Sprintf("-- %d of %d, by %s %s", min(p.cursor+1, rows), rows, by, strings.Repeat("-", m.width)), m.width)
}

func (m *model) details(l layout, r *row) []string {
	queue := fmt.Sprintf("queued %d (%s)", r.QueuedSamples, view.Bytes(float64(r.QueuedBytes)))
	if l.traffic {
		queue = fmt.Sprintf("offered %s Hz, %s, drops: %s", view.Number(r.OfferedHz), queue, view.Drops(r.Drops))
	} else if r.child {
		queue = "" // a bucket has none of its own
	}
	return []string{m.theme.paint(bold, fit(r.about[0], m.width)), clip(r.about[1], m.width), clip(queue, m.width)}
}

func (m *model) footer() string {
	switch {
	case m.prompt != nil:
		return fit(m.prompt.label+": "+m.prompt.text+"_", m.width)
	case m.notice != "":
		return m.theme.paint(yellow, fit(m.notice, m.width))
	}
	return hints
}
