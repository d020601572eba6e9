package top

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"strings"

	"github.com/gdamore/tcell/v2"

	"github.com/shaperd/shaperd/internal/tools/view"
)

// glyphs are what the view is drawn with.
type glyphs struct {
	bars []rune // from nothing to a full cell
	rule string
}

var (
	asciiGlyphs   = glyphs{[]rune(" _.-=+*#@"), "-"}
	unicodeGlyphs = glyphs{[]rune(" ▁▂▃▄▅▆▇█"), "─"}
)

func glyphsFromLocale() glyphs {
	locale := strings.ToLower(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG")))
	if strings.Contains(locale, "utf-8") || strings.Contains(locale, "utf8") {
		return unicodeGlyphs
	}
	return asciiGlyphs
}

// A series is a value at each report, oldest first. NaN is one that is not known.
type series []float64

func (s series) last(n int) series { return s[max(0, len(s)-n):] }

func (s series) peak() (peak float64) {
	for _, v := range s {
		if v > peak {
			peak = v
		}
	}
	return peak
}

// chart draws the last values as bars, newest on the right, with top at full height.
// A value of 0 is the lowest bar, in faint, which tells it from no value at all.
func (g glyphs) chart(values series, top float64, width, height int, style tcell.Style) []line {
	values, steps, lines := values.last(width), len(g.bars)-1, make([]line, height)
	for y := range lines {
		lines[y] = styled(plain, strings.Repeat(" ", width-len(values)))
		below := (height - 1 - y) * steps
		for _, v := range values {
			switch {
			case v > 0:
				level := max(1, int(math.Round(v/top*float64(height*steps))))
				lines[y] = lines[y].add(style, string(g.bars[min(max(level-below, 0), steps)]))
			case v == 0 && below == 0:
				lines[y] = lines[y].add(faint, string(g.bars[1]))
			default:
				lines[y] = lines[y].add(plain, " ")
			}
		}
	}
	return lines
}

// roundUp returns the next round number, so that a scale does not move with each value.
func roundUp(v float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(v)))
	for _, step := range [...]float64{1, 1.5, 2, 2.5, 3, 4, 5, 6, 8} {
		if v <= step*power {
			return step * power
		}
	}
	return 10 * power
}

// plots draws a row's rate, delay and loss side by side, each under its title.
func (m *model) plots(r *row, height int) []line {
	const gap = 2
	percent := func(v float64) string { return fmt.Sprintf("%.1f%%", 100*v) }
	all := [...]struct {
		title  string
		values series
		least  float64 // of its scale, so that a healthy link looks flat
		spell  func(float64) string
		style  tcell.Style
	}{
		{"SENT", r.trend.sent, max(r.rate.BitsPerSecond, 1000), view.Number, cyan},
		{"DELAY", r.trend.delay, 0.1, view.Delay, yellow},
		{"LOSS", r.trend.loss, 0.05, percent, purple},
	}
	width, lines := (m.width-gap*(len(all)-1))/len(all), make([]line, 1+height)
	for i, p := range all {
		top, now := p.least, "unknown"
		if peak := p.values.last(width).peak(); peak > top*1.05 {
			top = roundUp(peak)
		}
		if last := p.values.last(1); len(last) > 0 && !math.IsNaN(last[0]) {
			now = p.spell(last[0])
		}
		title := styled(bold, p.title+" ").add(p.style, now).trailing(faint, "0 to "+p.spell(top), width)
		for y, part := range append([]line{title}, m.glyphs.chart(p.values, top, width, height, p.style)...) {
			if i > 0 {
				lines[y] = lines[y].add(plain, strings.Repeat(" ", gap))
			}
			lines[y] = append(lines[y], part...)
		}
	}
	return lines
}
