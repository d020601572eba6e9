package main

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// table is rows of text under a header row.
type table [][]string

// table has a row for each figure and a column for each mode, with the stacks
// side by side. It is nil if none of the scenario's cells has been run.
func (s *scenario) table(r results) table {
	var stacks []lab.Stack
	var columns []mode
	for _, m := range s.modes {
		for _, stack := range s.stacks {
			if _, ran := r[cell{s, stack, m}.String()]; ran {
				if columns = append(columns, m); m != bridge {
					stacks = append(stacks, stack)
				}
			}
		}
	}
	if len(columns) == 0 {
		return nil
	}
	slices.Sort(stacks)
	stacks, columns = slices.Compact(stacks), slices.Compact(columns)
	sideBySide := func(m mode, text func(lab.Stack) string) string {
		if m == bridge {
			return text(noStack)
		}
		var parts []string
		for _, stack := range stacks {
			parts = append(parts, text(stack))
		}
		return strings.Join(parts, " / ")
	}

	rows := table{{sideBySide(stock, func(stack lab.Stack) string { return stackTitles[stack] })}}
	for _, m := range columns {
		rows[0] = append(rows[0], modeTitles[m])
	}
	for _, f := range figures {
		row, measured := []string{string(f)}, false
		for _, m := range columns {
			row = append(row, sideBySide(m, func(stack lab.Stack) string {
				c := cell{s, stack, m}
				_, ok := r.figure(c, f)
				measured = measured || ok
				if due, ok := r.figure(c, imagesDue); ok && f == images {
					row[0] = "images of " + number(due)
				}
				return r.format(c, f)
			}))
		}
		if measured {
			rows = append(rows, row)
		}
	}
	return rows
}

func (t table) text() string {
	var out strings.Builder
	w := tabwriter.NewWriter(&out, 0, 0, 3, ' ', 0)
	for _, row := range t {
		fmt.Fprintln(w, "  "+strings.Join(row, "\t"))
	}
	w.Flush()
	return out.String()
}

func (t table) markdown() string {
	var out strings.Builder
	for i, row := range t {
		fmt.Fprintf(&out, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(&out, "|%s\n", strings.Repeat("---|", len(row)))
		}
	}
	return out.String()
}
