package top

import (
	"math"
	"slices"
	"unicode"
	"unicode/utf8"

	"github.com/gdamore/tcell/v2"
)

const maxInput = 100

// A prompt takes a line of text at the bottom of the screen.
type prompt struct {
	label, text string
	edited      func(text string)         // optional; Escape passes ""
	entered     func(text string) request // optional
}

// press acts on a key, and returns what it asks of the daemon, if anything.
func (m *model) press(e *tcell.EventKey) request {
	key, char := e.Key(), rune(0)
	if key == tcell.KeyRune {
		char = e.Rune()
	}
	if char != 0 && e.Modifiers()&tcell.ModAlt != 0 { // Escape and a letter, typed fast or over a slow link
		m.press(tcell.NewEventKey(tcell.KeyEscape, 0, tcell.ModNone))
	}
	m.notice = ""
	step := m.movement(key, char)
	switch {
	case key == tcell.KeyCtrlC:
		m.quit = true
	case m.prompt != nil:
		return m.edit(key, char)
	case step != 0 && m.page != tablesPage:
		m.scroll = max(0, m.scroll+step)
	case m.page == helpPage:
		m.page = tablesPage
	case char == 'q':
		m.quit = true
	case char == '?', char == 'h':
		m.page, m.scroll = helpPage, 0
	case char == 'a':
		m.all = !m.all
	case m.page == tablesPage:
		return m.pressInTable(key, char, step)
	case key == tcell.KeyEscape, key == tcell.KeyEnter, char == 'd':
		m.page = tablesPage
	case m.detailed() != nil:
		return m.act(char, m.detailed())
	}
	return nil
}

// movement returns by how many lines a key moves down.
func (m *model) movement(key tcell.Key, char rune) int {
	switch {
	case key == tcell.KeyUp, char == 'k':
		return -1
	case key == tcell.KeyDown, char == 'j':
		return 1
	case key == tcell.KeyPgUp:
		return -m.height / 2
	case key == tcell.KeyPgDn:
		return m.height / 2
	case key == tcell.KeyHome, char == 'g':
		return -math.MaxInt32 / 4
	case key == tcell.KeyEnd, char == 'G':
		return math.MaxInt32 / 4
	}
	return 0
}

func (m *model) pressInTable(key tcell.Key, char rune, step int) request {
	rows, _ := m.visible()
	switch p := &m.panes[m.tab]; {
	case step != 0:
		p.moveTo(p.cursor+step, rows)
	case char >= '1' && char < '1'+tabCount:
		m.tab = int(char - '1')
	case key == tcell.KeyTab, key == tcell.KeyRight:
		m.tab = (m.tab + 1) % tabCount
	case key == tcell.KeyBacktab, key == tcell.KeyLeft:
		m.tab = (m.tab + tabCount - 1) % tabCount
	case char == 's':
		p.sortBy, p.reversed = nextOrder(layouts[m.tab].fit(rows, m.width), p.sortBy), false
	case char == 'r':
		p.reversed = !p.reversed
	case char == '/':
		m.prompt = &prompt{label: "Filter", text: m.filter, edited: func(text string) { m.filter = text }}
	case key == tcell.KeyEscape:
		m.filter = ""
	case len(rows) > 0:
		p.moveTo(p.cursor, rows)
		r, open := rows[p.cursor], key == tcell.KeyEnter || char == ' '
		switch {
		case char == 'd', open && len(r.children) == 0:
			m.page, m.scroll = detailPage, 0
		case open && p.open[r.id]:
			delete(p.open, r.id)
		case open:
			p.open[r.id] = true
		default:
			return m.act(char, r)
		}
	}
	return nil
}

// nextOrder returns the column on the screen that follows one, with the name before the first.
func nextOrder(g grid, sortBy string) string {
	i := slices.IndexFunc(g.columns, func(c column) bool { return c.title == sortBy })
	if i+1 == len(g.columns) {
		return byName
	}
	return g.columns[i+1].title
}

func (m *model) edit(key tcell.Key, char rune) request {
	p := m.prompt
	switch {
	case key == tcell.KeyEnter:
		m.prompt = nil
		if p.entered != nil {
			return p.entered(p.text)
		}
	case key == tcell.KeyEscape:
		m.prompt, p.text = nil, ""
	case key == tcell.KeyBackspace, key == tcell.KeyBackspace2, key == tcell.KeyCtrlH:
		_, size := utf8.DecodeLastRuneInString(p.text)
		p.text = p.text[:len(p.text)-size]
	case unicode.IsPrint(char) && len(p.text) < maxInput:
		p.text += string(char)
	}
	if p.edited != nil {
		p.edited(p.text)
	}
	return nil
}
