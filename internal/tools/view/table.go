package view

import (
	"strings"

	"github.com/rivo/uniseg"

	"github.com/shaperd/shaperd/internal/support/safetext"
)

// A cell wider than this overflows, and does not widen its column for all rows.
const maxColumn = 48

// A table escapes its cells and aligns them by their width on a terminal. Its
// first row is the heading; a title that starts with ">" aligns right. A row of
// one cell is a note, which runs across the columns.
type table [][]string

func (t *table) add(cells ...string) {
	for i := range cells {
		cells[i] = safetext.Escape(cells[i])
	}
	*t = append(*t, cells)
}

// String returns the lines, or nothing if there is only a heading.
func (t table) String() string {
	if len(t) < 2 {
		return ""
	}
	heading := make([]string, len(t[0]))
	for i, title := range t[0] {
		heading[i] = strings.TrimPrefix(title, ">")
	}
	rows := append([][]string{heading}, t[1:]...)
	widths := make([]int, len(heading))
	for _, row := range rows {
		for i, cell := range row {
			if w := uniseg.StringWidth(cell); w <= maxColumn && len(row) > 1 {
				widths[i] = max(widths[i], w)
			}
		}
	}
	var out strings.Builder
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = Pad(cell, widths[i], heading[i] != t[0][i])
		}
		out.WriteString(strings.TrimRight(strings.Join(cells, "  "), " ") + "\n")
	}
	return out.String()
}

// Pad fills text with spaces up to width cells, on the left if it is to align right.
func Pad(text string, width int, right bool) string {
	fill := strings.Repeat(" ", max(0, width-uniseg.StringWidth(text)))
	if right {
		return fill + text
	}
	return text + fill
}
