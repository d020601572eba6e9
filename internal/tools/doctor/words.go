package doctor

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/internal/tools/view"
)

const (
	mostNamed = 3 // in one sentence
	unnamed   = "an unnamed topic"
)

// say makes a sentence that is safe to show, whatever names go into it.
func say(format string, args ...any) string {
	text := safetext.Escape(fmt.Sprintf(format, args...))
	if strings.HasPrefix(text, unnamed) {
		return "A" + text[1:]
	}
	return text
}

func rate(bitsPerSecond float64) string { return view.BitRate(bitsPerSecond) }

func span(d time.Duration) string {
	switch {
	case d < time.Millisecond:
		return "under 1 ms"
	case d < time.Second:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func percent(share float64) string {
	switch {
	case share < 0.001:
		return "under 0.1%"
	case share < 0.0995:
		return fmt.Sprintf("%.1f%%", 100*share)
	}
	return fmt.Sprintf("%.0f%%", 100*share)
}

func often(hz float64) string {
	if hz < 9.95 {
		return fmt.Sprintf("%.1f Hz", hz)
	}
	return fmt.Sprintf("%.0f Hz", hz)
}

// list joins the first few items, and counts the rest.
func list[T any](items []T) string {
	var words []string
	for _, item := range items[:min(len(items), mostNamed)] {
		words = append(words, fmt.Sprint(item))
	}
	if len(items) > mostNamed {
		words = append(words, fmt.Sprintf("%d more", len(items)-mostNamed))
	}
	if last := len(words) - 1; last > 0 {
		return strings.Join(words[:last], ", ") + " and " + words[last]
	}
	return strings.Join(words, "")
}

// topic returns the name by which a topic is spoken of.
func topic(ddsName string) string {
	if ddsName == "" {
		return unnamed
	}
	return status.TopicName(ddsName)
}

func topics(ddsNames []string) string {
	names := slices.Clone(ddsNames)
	for i := range names {
		names[i] = topic(names[i])
	}
	return list(names)
}

// argument spells an interface's name for a shell.
func argument(name string) string {
	if safetext.Word(name) {
		return name
	}
	return "'" + strings.ReplaceAll(safetext.Escape(name), "'", `'\''`) + "'"
}

// interfaceLines returns the config of an interface, with further keys.
func interfaceLines(name string, keys ...string) string {
	return strings.Join(append([]string{"interfaces:\n  - name: " + strconv.Quote(name)}, keys...), "\n    ") + "\n"
}

// ruleLines returns a topic rule, or "" if the name would not stand for itself there.
func ruleLines(ddsName, key string) string {
	if name := status.TopicName(ddsName); safetext.Word(name) && len(name) <= 256 && ddsName[0] != '/' {
		return fmt.Sprintf("topics:\n  - match: %q\n    %s\n", name, key)
	}
	return ""
}
