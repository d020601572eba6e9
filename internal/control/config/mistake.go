package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

const (
	maxReported = 20  // mistakes in one error
	maxCompared = 200 // choices for a suggestion
	maxQuoted   = 80  // bytes of a value in a message
)

// A mistake is something wrong on one line of the file.
type mistake struct {
	line int
	text string
}

func mistakef(line int, format string, args ...any) *mistake {
	return &mistake{line, fmt.Sprintf(format, args...)}
}

// report joins mistakes in the order of the file. An alias can repeat one.
func report(name string, mistakes []mistake) error {
	slices.SortStableFunc(mistakes, func(a, b mistake) int { return cmp.Compare(a.line, b.line) })
	var errs []error
	for i, m := range slices.Compact(mistakes) {
		if i == maxReported {
			errs = append(errs, fmt.Errorf("%s: more mistakes are not shown", name))
			break
		}
		errs = append(errs, fmt.Errorf("%s:%d: %s", name, m.line, m.text))
	}
	return errors.Join(errs...)
}

// quote makes text from the file short and printable.
func quote(s string) string {
	if len(s) > maxQuoted {
		s = strings.ToValidUTF8(s[:maxQuoted], "") + "..."
	}
	return strconv.Quote(s)
}

// nearest returns the choice that word is most likely a misspelling or a part of.
func nearest(word string, choices []string) (string, bool) {
	if len(word) > maxQuoted || len(choices) > maxCompared {
		return "", false
	}
	word = strings.ToLower(word)
	best, least := "", min(len(word)/3+2, 4)
	for _, c := range choices {
		if n := levenshtein.ComputeDistance(word, strings.ToLower(c)); n < least && n < len(word) {
			best, least = c, n
		}
	}
	if best != "" || len(word) < 4 {
		return best, best != ""
	}
	for _, c := range choices {
		if strings.Contains(c, word) || len(c) >= 4 && strings.Contains(word, c) {
			return c, true
		}
	}
	return "", false
}

// suggest names the likeliest choice, or else lists them.
func suggest(word string, choices []string) string {
	if c, ok := nearest(word, choices); ok {
		return fmt.Sprintf("did you mean %q?", c)
	}
	if len(choices) > maxReported {
		choices = append(choices[:maxReported:maxReported], "...")
	}
	return "choose from " + strings.Join(choices, ", ")
}
