package top

import (
	"unicode"
	"unicode/utf8"
)

const maxInput = 100

// A prompt takes a line of text at the bottom of the screen.
type prompt struct {
	label, text string
	edited      func(text string)         // optional; Escape passes ""
	entered     func(text string) request // optional
}

// press acts on a key, and returns what it asks of the daemon, if anything.
func (m *model) press(k key) request {
	m.notice = ""
	switch {
	case k == keyInterrupt:
		m.quit = true
		return nil
	case m.prompt != nil:
		return m.edit(k)
	case m.help:
		m.help = false
		return nil
	}

	rows, p := m.visible(), &m.panes[m.tab]
	switch k {
	case 'q':
		m.quit = true
	case '?', 'h':
		m.help = true
	case '1', '2', '3', '4':
		m.tab = int(k - '1')
	case '\t', keyRight:
		m.tab = (m.tab + 1) % tabCount
	case keyBackTab, keyLeft:
		m.tab = (m.tab + tabCount - 1) % tabCount
	case keyUp, 'k':
		p.moveTo(p.cursor-1, rows)
	case keyDown, 'j':
		p.moveTo(p.cursor+1, rows)
	case keyPageUp:
		p.moveTo(p.cursor-m.height/2, rows)
	case keyPageDown:
		p.moveTo(p.cursor+m.height/2, rows)
	case keyHome, 'g':
		p.moveTo(0, rows)
	case keyEnd, 'G':
		p.moveTo(len(rows), rows)
	case 's':
		p.sortBy, p.reversed = (p.sortBy+1)%(len(layouts[m.tab].columns)+1), false
	case 'r':
		p.reversed = !p.reversed
	case '/':
		m.prompt = &prompt{label: "Filter", text: m.filter, edited: func(text string) { m.filter = text }}
	case keyEscape:
		m.filter = ""
	default:
		if len(rows) > 0 {
			p.moveTo(p.cursor, rows)
			return m.act(k, rows[p.cursor])
		}
	}
	return nil
}

func (m *model) edit(k key) request {
	p := m.prompt
	switch {
	case k == keyEnter:
		m.prompt = nil
		if p.entered != nil {
			return p.entered(p.text)
		}
	case k == keyEscape:
		m.prompt, p.text = nil, ""
	case k == keyBackspace || k == keyCtrlH:
		_, size := utf8.DecodeLastRuneInString(p.text)
		p.text = p.text[:len(p.text)-size]
	case k > 0 && unicode.IsPrint(rune(k)) && len(p.text) < maxInput:
		p.text += string(rune(k))
	}
	if p.edited != nil {
		p.edited(p.text)
	}
	return nil
}
