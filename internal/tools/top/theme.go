package top

import (
	"cmp"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/charmbracelet/x/ansi"

	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/internal/tools/view"
)

// A style is the parameter of an SGR sequence.
type style string

const (
	plain   style = ""
	bold    style = "1"
	reverse style = "7"
	red     style = "31"
	yellow  style = "33"
	cyan    style = "36"
)

type theme struct {
	colour bool
	bars   []rune // from nothing to the most
}

func themeFromEnv() theme {
	t := theme{colour: os.Getenv("NO_COLOR") == "", bars: []rune(" _.-=+*#@")}
	locale := strings.ToLower(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG")))
	if strings.Contains(locale, "utf-8") || strings.Contains(locale, "utf8") {
		t.bars = []rune(" ▁▂▃▄▅▆▇█")
	}
	return t
}

func (t theme) paint(s style, text string) string {
	if s == plain || !t.colour && s != bold && s != reverse {
		return text
	}
	return "\x1b[" + string(s) + "m" + text + "\x1b[m"
}

// sparkline draws the last values, newest on the right, scaled to their peak.
func (t theme) sparkline(values []float64, width int) string {
	values = values[max(0, len(values)-width):]
	line := slices.Repeat(t.bars[:1], width)
	if len(values) == 0 {
		return string(line)
	}
	peak := slices.Max(values)
	for i, v := range values {
		if v > 0 {
			line[width-len(values)+i] = t.bars[int(math.Ceil(v/peak*float64(len(t.bars)-1)))]
		}
	}
	return string(line)
}

// fit escapes text and makes it exactly width cells wide. What is too long
// loses its middle, since names tend to differ at their ends.
func fit(text string, width int) string {
	const gap = ".."
	text = safetext.Escape(text)
	if over := ansi.StringWidth(text) - width; over > 0 && width > len(gap) {
		head := ansi.Truncate(text, (width-len(gap))/3, "")
		cut := ansi.StringWidth(head) + len(gap) + over
		tail := ansi.TruncateLeft(text, cut, "")
		if ansi.StringWidth(head+gap+tail) > width { // the cut fell inside a wide character
			tail = ansi.TruncateLeft(text, cut+1, "")
		}
		text = head + gap + tail
	}
	return clip(text, width)
}

// clip is like fit for a sentence, which loses its end.
func clip(text string, width int) string {
	return view.Pad(ansi.Truncate(safetext.Escape(text), max(width, 0), ""), width, false)
}
