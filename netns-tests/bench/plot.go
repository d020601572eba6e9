package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// A panel is a bar for each mode and stack, on a linear scale from zero.
type panel struct {
	scenario string
	figure   figure
	title    string
}

var panels = []panel{
	{"overload-modem", images, "Overload behind a modem: images delivered"},
	{"overload-modem", odometryAge99, "Overload behind a modem: odometry age p99, ms"},
	{"lossy", images, "5% loss: images delivered"},
	{"lossy", imageAge99, "5% loss: image age p99, ms"},
}

const (
	panelWidth, panelHeight = 460, 255
	labelWidth, barSpan     = 135, 240
	barHeight, rowHeight    = 13, 35
	legendHeight            = 30
)

var stackColors = map[lab.Stack]string{lab.Cyclone: "#1f6fb2", lab.FastDDS: "#e08a1e", noStack: "#888888"}

func plot(r results) string {
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12" fill="#222">
<rect width="100%%" height="100%%" fill="white"/>
`, 2*panelWidth, len(panels)/2*panelHeight+legendHeight)
	for i, stack := range lab.Stacks {
		x := labelWidth + 120*i
		fmt.Fprintf(&svg, `<rect x="%d" y="12" width="12" height="12" fill="%s"/><text x="%d" y="22">%s</text>`+"\n",
			x, stackColors[stack], x+18, stackTitles[stack])
	}
	for i, p := range panels {
		fmt.Fprintf(&svg, `<g transform="translate(%d %d)">`+"\n", i%2*panelWidth, legendHeight+i/2*panelHeight)
		p.draw(&svg, r)
		svg.WriteString("</g>\n")
	}
	svg.WriteString("</svg>\n")
	return svg.String()
}

func (p panel) draw(svg *strings.Builder, r results) {
	s := scenarios[slices.IndexFunc(scenarios, func(s *scenario) bool { return s.name == p.scenario })]
	longest := 1.0
	for _, m := range s.modes {
		for _, stack := range s.stacks {
			value, _ := r.figure(cell{s, stack, m}, p.figure)
			longest = max(longest, value)
		}
	}
	fmt.Fprintf(svg, `<text x="16" y="22" font-size="14" font-weight="bold">%s</text>`+"\n", p.title)
	for row, m := range s.modes {
		top := 36 + row*rowHeight
		fmt.Fprintf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text>`+"\n", labelWidth-8, top+barHeight+4, modeTitles[m])
		for i, stack := range s.stacksOf(m) {
			c, y := cell{s, stack, m}, top+i*(barHeight+1)
			value, _ := r.figure(c, p.figure)
			width, label := barSpan*value/longest, r.format(c, p.figure)
			if due, ok := r.figure(c, imagesDue); ok && p.figure == images {
				label += " of " + number(due)
			} else if ok && label == "-" {
				label = "none arrived"
			}
			fmt.Fprintf(svg, `<rect x="%d" y="%d" width="%.1f" height="%d" fill="%s"/><text x="%.1f" y="%d">%s</text>`+"\n",
				labelWidth, y, width, barHeight, stackColors[stack], labelWidth+width+4, y+barHeight-2, label)
		}
	}
}
