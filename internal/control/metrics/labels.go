package metrics

import (
	"fmt"
	"hash/fnv"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/internal/control/status"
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

// An admittedSet picks which items have series. An item keeps its place, so that its
// counters have no holes, until one of a better rank needs it.
type admittedSet map[string]bool

// admit returns at most limit items, with distinct keys. The lowest rank is the best.
func admit[T any](r *admittedSet, limit int, items []T, describe func(*T) (key string, rank int)) (admitted []T) {
	type candidate struct {
		item  *T
		key   string
		order int
	}
	candidates := make([]candidate, len(items))
	for i := range items {
		key, rank := describe(&items[i])
		if candidates[i] = (candidate{&items[i], key, 2 * rank}); !(*r)[key] {
			candidates[i].order++
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return a.order - b.order })
	next := admittedSet{}
	for _, c := range candidates {
		if !next[c.key] && len(next) < limit {
			next[c.key] = true
			admitted = append(admitted, *c.item)
		}
	}
	*r = next
	return admitted
}

// rankTopic puts what is in use before what is idle, and within those, topics before
// services and actions: each ROS node has six services that are seldom called.
func rankTopic(t *status.Topic) (key string, rank int) {
	if t.Idle {
		rank = 2
	}
	if kind, _ := status.Classify(t.DDSName); kind != status.KindTopic {
		rank++
	}
	return label(t.Name), rank
}

func rankDestination(d *status.Destination) (key string, rank int) {
	return d.Link + " " + d.Address, 0
}
