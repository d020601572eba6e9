package metrics

import (
	"fmt"
	"hash/fnv"
	"strings"

	"github.com/shaperd/shaperd/internal/support/safetext"
)

// The network chooses topics and destinations, so it must not choose how many
// series there are, or how long their labels.
const (
	maxTopics       = 200
	maxDestinations = 64
	maxLabel        = 200
)

// label makes text safe as a label's value, and on the terminal of whoever
// reads it with curl.
func label(text string) string {
	text = safetext.Escape(text)
	if len(text) <= maxLabel {
		return text
	}
	sum := fnv.New32a()
	sum.Write([]byte(text))
	return fmt.Sprintf("%s~%08x", strings.ToValidUTF8(text[:maxLabel-9], ""), sum.Sum32())
}

// An admittedSet picks which items have series. An item keeps its place for as long
// as it exists, so that its counters have no holes.
type admittedSet map[string]bool

// admit returns at most limit items, with distinct keys.
func admit[T any](r *admittedSet, limit int, items []T, key func(T) string) (admitted []T) {
	next := admittedSet{}
	for _, known := range []bool{true, false} {
		for _, item := range items {
			if k := key(item); (*r)[k] == known && !next[k] && len(next) < limit {
				next[k] = true
				admitted = append(admitted, item)
			}
		}
	}
	*r = next
	return admitted
}
