package top

import (
	"strings"

	"github.com/gdamore/tcell/v2"
	"github.com/rivo/uniseg"

	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/internal/tools/view"
)

// Only the terminal's own palette is used, so that any theme stays legible.
var (
	plain   = tcell.StyleDefault
	bold    = plain.Bold(true)
	faint   = plain.Dim(true)
	reverse = plain.Reverse(true)
	red     = plain.Foreground(tcell.ColorMaroon)
	green   = plain.Foreground(tcell.ColorGreen)
	yellow  = plain.Foreground(tcell.ColorOlive)
	purple  = plain.Foreground(tcell.ColorPurple)
	cyan    = plain.Foreground(tcell.ColorTeal)
)

// A line is text in styles. Only add makes one, so that none holds unescaped text.
type line []span

type span struct {
	text  string
	style tcell.Style
}

func styled(style tcell.Style, text string) line { return line{}.add(style, text) }

func (l line) add(style tcell.Style, text string) line {
	return append(l, span{safetext.Escape(text), style})
}

func (l line) width() (cells int) {
	for _, s := range l {
		cells += uniseg.StringWidth(s.text)
	}
	return cells
}

// trailing adds text that ends at the given width, if there is room for it.
func (l line) trailing(style tcell.Style, text string, width int) line {
	if room := width - l.width() - cells(text); room > 0 {
		return l.add(plain, strings.Repeat(" ", room)).add(style, text)
	}
	return l.add(plain, strings.Repeat(" ", max(0, width-l.width())))
}

// shorten escapes text, and takes the middle out of what no screen could show.
func shorten(text string) string {
	const most = 1024
	if len(text) > most {
		text = strings.ToValidUTF8(text[:most/2]+ellipsis+text[len(text)-most/2:], "")
	}
	return safetext.Escape(text)
}

func cells(text string) int { return uniseg.StringWidth(shorten(text)) }

// split cuts escaped text after as many characters as fit in width cells.
func split(text string, width int) (head, rest string) {
	rest = text
	for state := -1; rest != ""; {
		_, next, w, nextState := uniseg.FirstGraphemeClusterInString(rest, state)
		if width -= w; width < 0 {
			break
		}
		rest, state = next, nextState
	}
	return text[:len(text)-len(rest)], rest
}

const ellipsis = ".."

// fit makes a name exactly width cells wide. One that is too long loses its
// middle, since names tend to differ at their ends.
func fit(text string, width int) string {
	text = shorten(text)
	if all := uniseg.StringWidth(text); all > width && width > len(ellipsis) {
		head, _ := split(text, (width-len(ellipsis))/3)
		head += ellipsis
		cut := all - (width - uniseg.StringWidth(head))
		_, tail := split(text, cut)
		if uniseg.StringWidth(head+tail) > width { // the cut fell inside a wide character
			_, tail = split(text, cut+1)
		}
		text = head + tail
	}
	text, _ = split(text, width)
	return view.Pad(text, width, false)
}

// clip is for a sentence, which loses its end.
func clip(text string, width int) string {
	head, rest := split(shorten(text), width)
	if rest != "" && width > len(ellipsis) {
		head, _ = split(head, width-len(ellipsis))
		head += ellipsis
	}
	return head
}

// wrap breaks text into lines, at spaces where it has them.
func wrap(text string, width int) (lines []string) {
	for text = shorten(text); text != ""; {
		head, rest := split(text, width)
		if i := strings.LastIndexByte(head, ' '); rest != "" && i > 0 {
			head, rest = head[:i], text[i+1:]
		} else if head == "" {
			break
		}
		lines, text = append(lines, head), rest
	}
	return lines
}
