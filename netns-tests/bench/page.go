package main

import (
	_ "embed"
	"fmt"
	"slices"
	"strings"
	"text/template"
)

// pageTemplate is the manual's page: the method, and which figures it shows.
//
//go:embed page.md.tmpl
var pageTemplate string

// A selection is a row for each scenario that matches, with some of its figures in each cell.
type selection struct {
	scenarios string
	figures   []figure
	labelled  bool // the text above the table does not say what the figure is
}

func page(r results) (string, error) {
	t, err := template.New(pageFile).Funcs(template.FuncMap{
		"runs":  r.runs,
		"table": r.summary,
		"rows":  func(scenarios string, f ...figure) selection { return selection{scenarios, f, false} },
		"row":   func(scenarios string, f figure) selection { return selection{scenarios, []figure{f}, true} },
	}).Parse(pageTemplate)
	if err != nil {
		return "", err
	}
	var out strings.Builder
	err = t.Execute(&out, nil)
	return strings.TrimRight(out.String(), "\n") + "\n", err
}

// runs describes the runs that the results come from.
func (r results) runs() (runs []string) {
	for _, result := range r {
		runs = append(runs, fmt.Sprintf("%s: `%s` on %s.", result.Origin.Date, result.Origin.Command, result.Origin.Machine))
	}
	slices.Sort(runs)
	return slices.Compact(runs)
}

// summary is a table with a column for each of the modes, and the selected rows in the order of the scenarios.
func (r results) summary(modeNames string, selections ...selection) (string, error) {
	columns := slices.DeleteFunc(slices.Clone(modes), func(m mode) bool { return !matches(modeNames, m) })
	rows := table{{"Scenario"}}
	for _, m := range columns {
		rows[0] = append(rows[0], modeTitles[m])
	}
	for _, sel := range selections {
		if i := slices.IndexFunc(sel.figures, func(f figure) bool { return !slices.Contains(figures, f) }); i >= 0 {
			return "", fmt.Errorf("no figure is called %q", sel.figures[i])
		}
	}
	for _, s := range scenarios {
		title := fmt.Sprintf("`%s`: %s", s.name, s.about)
		for _, sel := range selections {
			row := []string{title}
			if sel.labelled {
				row[0] = strings.TrimSpace(title + " — " + string(sel.figures[0]))
			}
			for _, m := range columns {
				row = append(row, r.packed(s, m, sel.figures))
			}
			if matches(sel.scenarios, s.name) && strings.Join(row[1:], "") != "" {
				rows, title = append(rows, row), ""
			}
		}
	}
	return rows.markdown(), nil
}

// packed gives a mode's figures as "first (second, third)", or nothing if the first was not measured.
func (r results) packed(s *scenario, m mode, list []figure) string {
	var texts []string
	for _, f := range list {
		var byStack []string
		for _, stack := range s.stacksOf(m) {
			if c := (cell{s, stack, m}); r[c.String()].Figures != nil || r[c.String()].Error != "" {
				byStack = append(byStack, r.format(c, f))
			}
		}
		if text := strings.Join(byStack, "/"); strings.Trim(text, "-/") != "" || len(texts) > 0 {
			texts = append(texts, text)
		} else {
			return ""
		}
	}
	if len(texts) == 1 {
		return texts[0]
	}
	return fmt.Sprintf("%s (%s)", texts[0], strings.Join(texts[1:], ", "))
}
