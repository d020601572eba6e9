package doctor

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

const lineWidth = 79

// String returns the report for people to read.
func (r *Report) String() string {
	var b strings.Builder
	switch n := len(r.Findings); n {
	case 0:
		b.WriteString(say("No problem found on %s.", r.Interface))
	case 1:
		b.WriteString(say("1 problem found on %s.", r.Interface))
	default:
		b.WriteString(say("%d problems found on %s.", n, r.Interface))
	}
	b.WriteString("\n")
	paragraph(&b, "", r.Summary)
	paragraph(&b, "", r.Shaperd.Text)
	var last Step
	for i, f := range r.Findings {
		// Several findings often have one cure, which is spelt out once.
		if f.Command != "" && f.Command == last.Command && f.Config == last.Config {
			sentence, _, _ := strings.Cut(strings.TrimSuffix(f.Next, ":"), ". ")
			if f.Step = (Step{Next: "The same as above."}); strings.HasPrefix(sentence, "shaperd can") {
				f.Next = "The same as above: " + sentence + "."
			}
		} else {
			last = f.Step
		}
		f.write(&b, fmt.Sprintf("%d. ", i+1))
	}
	for _, f := range r.Notes {
		f.write(&b, "Note: ")
	}
	return b.String()
}

func (f *Finding) write(b *strings.Builder, label string) {
	const indent = "   "
	b.WriteString("\n")
	wrap(b, label, indent, f.Text)
	for _, line := range f.Evidence {
		paragraph(b, indent+"- ", line)
	}
	if f.Next != "" {
		wrap(b, indent+"Next: ", indent, f.Next)
	}
	for line := range strings.Lines(f.Config) {
		b.WriteString(indent + "    " + line)
	}
	if f.Config != "" && f.Command != "" {
		b.WriteString(indent + "Then:\n")
	}
	if f.Command != "" {
		b.WriteString(indent + "    " + f.Command + "\n")
	}
}

func paragraph(b *strings.Builder, label, text string) {
	wrap(b, label, strings.Repeat(" ", len(label)), text)
}

// wrap keeps a number on one line with its unit.
func wrap(b *strings.Builder, label, indent, text string) {
	var words []string
	for _, word := range strings.Fields(text) {
		if last := len(words) - 1; last >= 0 && strings.Trim(words[last], "(0123456789.") == "" {
			words[last] += " " + word
		} else {
			words = append(words, word)
		}
	}
	line := label
	for i, word := range words {
		if i > 0 && utf8.RuneCountInString(line+" "+word) > lineWidth {
			b.WriteString(line + "\n")
			line = indent
		} else if i > 0 {
			line += " "
		}
		line += word
	}
	b.WriteString(line + "\n")
}
