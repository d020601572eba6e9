package top

import (
	"fmt"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/tools/view"
)

const (
	minWidth, minHeight = 60, 12
	tableHints          = "q quit  ? help  enter open  d details  s sort  / filter  a all  p poll"
	detailHints         = "esc back  j k scroll  t trigger  p poll  + one more  u restore  q quit"
	helpHints           = "Press any key; j and k scroll."
)

const help = `Keys
  1-4, tab     choose a table      up, down, j, k, PgUp, PgDn, g, G   move
  enter        show or hide a row's subscribers, topics or buckets
  d            show all that is known of the row
  s, r         sort by the next column; reverse the order
  /, esc       filter by name, node or type; clear the filter
  a            show or hide idle topics, services and actions
  t            trigger the row's controller
  p            poll: pass a number of samples, then none
  +, u         poll one more sample; restore the normal subscription
  q            quit
Columns
  OFFER, SENT  bit/s that writers offered; bit/s that left, with headers
  HZ, ACKED    samples sent, and acknowledged by readers, each second
               b-e: best effort, never; later: not yet asked to; ?: not seen
  DELAY        how long the oldest queued sample has waited
  DROP, REPAIR drops other than duplicates, and repair packets, each second
  TOKENS       what the controller's emptiest bucket holds
  POLL         samples still to pass; "some" if only some are polled
  HISTORY      SENT, scaled to its own peak
Plots, with a bar for each update
  SENT, LOSS   bit/s that left; the share of packets that the link lost
  DELAY        the longest wait for the link, here and in queues beyond`

// lines returns the screen.
func (m *model) lines() []line {
	if m.width < minWidth || m.height < minHeight {
		return []line{styled(plain, fmt.Sprintf("top needs %dx%d; q quits", minWidth, minHeight))}
	}
	switch m.page {
	case helpPage:
		var body []line
		for text := range strings.SplitSeq(help, "\n") {
			body = append(body, styled(plain.Bold(text[0] != ' '), clip(text, m.width)))
		}
		return m.scrolled(nil, body, helpHints)
	case detailPage:
		return m.scrolled([]line{m.verdict()}, m.details(), detailHints)
	}
	return m.tablesScreen()
}

// scrolled shows as much of a body as fits between a head and the footer.
func (m *model) scrolled(head, body []line, hints string) []line {
	window := make([]line, m.height-len(head)-1)
	m.scroll = max(0, min(m.scroll, len(body)-len(window)))
	footer := m.footer(hints)
	if shown := copy(window, body[m.scroll:]); m.scroll+shown < len(body) {
		footer = footer.trailing(bold, "more", m.width)
	}
	return slices.Concat(head, window, []line{footer})
}

func (m *model) verdict() line {
	if m.lost != nil {
		return styled(red.Bold(true), clip("STALE, retrying: "+m.lost.Error(), m.width))
	}
	style := plain
	switch m.status.Verdict.State {
	case status.Well:
		style = green
	case status.Lossy, status.Overloaded:
		style = yellow
	case status.Down, status.Slow, status.Silent, status.Failing:
		style = red
	}
	return styled(style.Bold(true), clip(view.Verdict(m.status), m.width))
}

func (m *model) plotHeight() int { return min(max(m.height/8, 1), 5) }

func (m *model) tablesScreen() []line {
	rows, hidden := m.visible()
	p, roomy := &m.panes[m.tab], m.height >= 18
	head := []line{m.verdict()}
	if r := m.plotted(rows); r != nil && roomy {
		subject := fmt.Sprintf("%s: offered %s, rate %s", r.name, view.BitRate(r.OfferedBitRate), view.Pace(r.rate))
		head = append(head, styled(plain, clip(subject, m.width)).trailing(faint, "shaperd "+m.status.Version, m.width))
		head = append(head, m.plots(r, m.plotHeight())...)
	} else if r != nil {
		head = append(head, m.plots(r, 1)...)
	}
	g := layouts[m.tab].fit(rows, m.width)
	head = append(head, m.tabs(), g.heading(p.sortBy))

	about := make([]line, 1, 3)
	if roomy {
		about = about[:3]
	}
	body := make([]line, m.height-len(head)-len(about)-2)
	p.scroll = max(0, p.cursor-len(body)+1, min(p.scroll, p.cursor, len(rows)-len(body)))
	for i, r := range rows[p.scroll:min(len(rows), p.scroll+len(body))] {
		body[i] = m.line(g, r, p.scroll+i == p.cursor)
	}
	switch {
	case len(rows) > 0:
		r := rows[p.cursor]
		texts := r.about()
		if r.Drops.Total() > 0 && m.tab == topicsTab {
			texts[2] += "; drops: " + view.Drops(r.Drops)
		}
		about[0] = styled(bold, fit(texts[0], m.width))
		for i := 1; i < len(about); i++ {
			about[i] = styled(plain, clip(texts[i], m.width))
		}
	case hidden > 0:
		body[0] = styled(plain, " There are only idle ones; a shows them.")
	case m.filter != "":
		body[0] = styled(plain, " Nothing matches the filter; esc clears it.")
	default:
		body[0] = styled(plain, " None yet.")
	}
	return slices.Concat(head, body, []line{m.rule(len(rows), hidden)}, about, []line{m.footer(tableHints)})
}

// plotted returns the link or host that is selected, or else the link of the verdict.
func (m *model) plotted(rows []*row) *row {
	if m.tab == linksTab || m.tab == subscribersTab {
		for _, r := range slices.Backward(rows[:min(m.panes[m.tab].cursor+1, len(rows))]) {
			if !r.child {
				return r
			}
		}
	}
	i := slices.IndexFunc(m.status.Links, func(l status.Link) bool { return l.Name == m.status.Verdict.Link })
	if links := m.tables[linksTab]; len(links) > 0 {
		return links[max(i, 0)]
	}
	return nil
}

// details returns all that is known of the row that the user asked about.
func (m *model) details() (lines []line) {
	r, l := m.detailed(), layouts[m.tab]
	if r == nil {
		return []line{nil, styled(plain, "It has gone, and shows here again if it comes back.")}
	}
	for i, text := range r.about() {
		for _, part := range wrap(text, m.width) {
			lines = append(lines, styled(plain.Bold(i == 0), part))
		}
		if i == 2 && l.traffic {
			lines = slices.Concat(lines, []line{nil}, m.plots(r, m.plotHeight()), []line{nil})
		}
	}
	if children, _ := m.shown(r.children); len(children) > 0 {
		l.title = ""
		g := l.fit(children, m.width)
		lines = append(lines, nil, g.heading(""))
		for _, child := range children {
			lines = append(lines, m.line(g, child, false))
		}
	}
	return lines
}

func (m *model) tabs() (l line) {
	for i, t := range layouts {
		if i == m.tab {
			l = l.add(reverse, fmt.Sprintf("[%d %s]", i+1, t.tab))
		} else {
			l = l.add(plain, fmt.Sprintf(" %d %s ", i+1, t.tab))
		}
	}
	return l
}

// rule parts the table from what is said of its selected row, and tells how it is arranged.
func (m *model) rule(rows, hidden int) line {
	p := m.panes[m.tab]
	text := fmt.Sprintf(" %d of %d, by %s", min(p.cursor+1, rows), rows, p.sortBy)
	if p.reversed {
		text += ", reversed"
	}
	if hidden > 0 {
		text += fmt.Sprintf(", %d idle hidden", hidden)
	}
	if m.filter != "" {
		text += ", filter " + m.filter
	}
	l := styled(faint, strings.Repeat(m.glyphs.rule, 2)).add(plain, clip(text+" ", m.width-2))
	return l.add(faint, strings.Repeat(m.glyphs.rule, max(0, m.width-l.width())))
}

func (m *model) footer(hints string) line {
	switch {
	case m.prompt != nil:
		return styled(plain, fit(m.prompt.label+": "+m.prompt.text+"_", m.width))
	case m.notice != "":
		return styled(yellow, fit(m.notice, m.width))
	}
	return styled(faint, clip(hints, m.width))
}
