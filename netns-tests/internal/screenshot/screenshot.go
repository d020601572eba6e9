// Package screenshot draws what "tmux capture-pane -e" prints. It knows the eight
// plain colours, and characters that are one cell wide.
package screenshot

import (
	"cmp"
	"fmt"
	"html"
	"regexp"
	"strconv"
	"strings"
)

const (
	cellWidth, cellHeight, baseline, margin = 9, 18, 14, 12
	background, foreground                  = "#16191f", "#d7dae0"
)

var (
	palette = [8]string{background, "#ef6b73", "#8fcf74", "#e9c46a", "#61afef", "#c792ea", "#56b6c2", foreground}
	sgr     = regexp.MustCompile(`\x1b\[([0-9;:]*)m`)
	// A piece is a change of style, a bar, a rule, spaces or a word.
	piece = regexp.MustCompile(`\x1b\[[0-9;:]*m|\n|[▁-█]|─+| +|[^\x1b\n ▁-█─]+`)
)

// Text returns a capture without its styles.
func Text(capture string) string { return sgr.ReplaceAllString(capture, "") }

type style struct {
	colour                          string
	bold, faint, underline, reverse bool
}

func (s *style) apply(parameters string) {
	for p := range strings.SplitSeq(parameters, ";") {
		switch n, _ := strconv.Atoi(p); {
		case n == 0:
			*s = style{}
		case n == 1:
			s.bold = true
		case n == 2:
			s.faint = true
		case n == 4:
			s.underline = true
		case n == 7:
			s.reverse = true
		case n >= 30 && n <= 37:
			s.colour = palette[n-30]
		case n == 39:
			s.colour = ""
		}
	}
}

// SVG returns a picture of a capture that is so many cells wide. Each word is
// placed by itself, and bars are shapes, so that the viewer's fonts move nothing.
func SVG(title, capture string, columns int) string {
	var b strings.Builder
	width, height := columns*cellWidth+2*margin, strings.Count(capture, "\n")*cellHeight+2*margin
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-size="15" font-family="'DejaVu Sans Mono',Menlo,Consolas,monospace">
<title>%s</title>
<rect width="%[1]d" height="%[2]d" rx="6" fill="%[4]s"/>
`, width, height, html.EscapeString(title), background)
	x, y, s := margin, margin, style{}
	for _, p := range piece.FindAllString(capture, -1) {
		if m := sgr.FindStringSubmatch(p); m != nil {
			s.apply(m[1])
		} else if p == "\n" {
			x, y = margin, y+cellHeight
		} else {
			x += s.draw(&b, x, y, []rune(p))
		}
	}
	return b.String() + "</svg>\n"
}

// draw adds a piece at a place, and returns its width.
func (s style) draw(b *strings.Builder, x, y int, text []rune) int {
	ink, width := cmp.Or(s.colour, foreground), len(text)*cellWidth
	if s.faint {
		ink = "#7f8793"
	}
	rect := func(top, width, height int) {
		fmt.Fprintf(b, `<rect x="%d" y="%d" width="%d" height="%d" fill="%s" shape-rendering="crispEdges"/>`+"\n", x, y+top, width, height, ink)
	}
	if s.reverse {
		rect(0, width, cellHeight)
		ink = background
	}
	if s.underline {
		rect(baseline+2, width, 1)
	}
	switch first := text[0]; {
	case first == '─':
		rect(cellHeight/2, width, 1)
	case first >= '▁' && first <= '█':
		bar := cellHeight * int(first-'▁'+1) / 8
		rect(cellHeight-bar, width-1, bar)
	case first != ' ':
		weight := ""
		if s.bold {
			weight = ` font-weight="bold"`
		}
		fmt.Fprintf(b, `<text x="%d" y="%d" textLength="%d" fill="%s"%s>%s</text>`+"\n", x, y+baseline, width, ink, weight, html.EscapeString(string(text)))
	}
	return width
}
