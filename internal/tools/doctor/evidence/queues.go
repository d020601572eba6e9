package evidence

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/neighbour"
)

const (
	// A watch takes about this many looks at each queue, and never more than twice as many.
	looks        = 200
	neighbourGap = 10 // looks between two at the neighbours
	maxQueues    = 4096
)

// queues samples the places in this host where packets wait.
type queues struct {
	looks      int
	sockets    map[uint64][]int // by inode: the bytes at each look that found any
	qdiscs     map[uint64][]int // by interface
	unresolved map[string]map[netip.Addr]bool
}

func sampleQueues(ctx context.Context, watch time.Duration, interfaces []string) *queues {
	q := &queues{sockets: map[uint64][]int{}, qdiscs: map[uint64][]int{}, unresolved: map[string]map[netip.Addr]bool{}}
	note := func(all map[uint64][]int, key uint64, bytes int) {
		if bytes > 0 && (all[key] != nil || len(all) < maxQueues) {
			all[key] = append(all[key], bytes)
		}
	}
	for pause(ctx, max(watch/looks, 10*time.Millisecond)) {
		for _, s := range readSockets(unix.IPPROTO_UDP) {
			note(q.sockets, s.inode, s.queued)
		}
		qdiscs, _ := netlink.QdiscList(nil) // one that is not seen is taken for empty
		for _, qdisc := range qdiscs {
			if a := qdisc.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
				note(q.qdiscs, uint64(a.LinkIndex), int(a.Statistics.Queue.Backlog))
			}
		}
		if q.looks%neighbourGap == 0 {
			for _, name := range interfaces {
				q.lookAtNeighbours(name)
			}
		}
		q.looks++
	}
	return q
}

// pause waits for about so long, so as not to fall in step with a publisher,
// and reports whether the watch goes on.
func pause(ctx context.Context, about time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(about/2 + rand.N(about)):
		return true
	}
}

// lookAtNeighbours keeps the addresses that have failed to resolve, or have
// been trying since the first look.
func (q *queues) lookAtNeighbours(name string) {
	silent, _ := neighbour.Unresolved(name)
	still := map[netip.Addr]bool{}
	for _, s := range silent {
		if addr := s.Addr.WithZone(""); s.Failed || q.looks == 0 || q.unresolved[name][addr] {
			still[addr] = true
		}
	}
	q.unresolved[name] = still
}

func (q *queues) summarize(held []int) Queue {
	return Queue{Busy: q.share(held, 0), Bytes: median(append(make([]int, max(q.looks-len(held), 0)), held...))}
}

// share returns that of the looks which found more than so many bytes.
func (q *queues) share(held []int, bytes int) float64 {
	over := slices.DeleteFunc(slices.Clone(held), func(n int) bool { return n <= bytes })
	return float64(len(over)) / float64(max(q.looks, 1))
}

// median sorts the list, and gives the zero value if that is empty.
func median[T cmp.Ordered](list []T) (middle T) {
	if slices.Sort(list); len(list) > 0 {
		middle = list[len(list)/2]
	}
	return middle
}
