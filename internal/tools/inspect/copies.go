package inspect

import (
	"net/netip"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

const (
	maxRuns = 64 // ranges remembered in one set
	// generation is how many of the latest streams and partial samples are
	// remembered at least. Twice as many are at most.
	generation = 1 << 13
)

// remember adds to a set, forgetting its lowest run if it has too many.
func remember(set *fragment.Ranges, from, to int64) {
	if set.Len() >= maxRuns {
		set.Remove(set.At(0).From, set.At(0).To)
	}
	set.Add(from, to)
}

// copies remembers what each writer has lately sent to each destination. The
// zero value is empty.
type copies struct{ recent, older map[copyKey]*fragment.Ranges }

// A copyKey leads to the bytes sent of a partial sample or, with a seq of 0, to
// the numbers of the samples sent whole.
type copyKey struct {
	writer *endpoint
	dst    netip.AddrPort
	seq    int64
}

// add notes a submessage, and reports whether its bytes had gone there before.
func (c *copies) add(e *endpoint, dst netip.AddrPort, d *rtps.Data) (again bool) {
	from := d.Offset()
	to := min(from+int64(len(d.Payload)), int64(d.SampleSize))
	again = c.has(copyKey{e, dst, d.Seq}, from, to)
	if dst.Addr().IsMulticast() {
		e.group = dst
	} else if d.Reader != 0 && e.group.IsValid() {
		// What a reader missed of multicast is sent to it alone.
		again = again || c.has(copyKey{e, e.group, d.Seq}, from, to)
	}
	if to-from < int64(d.SampleSize) {
		sent := c.obtain(copyKey{e, dst, d.Seq})
		if remember(sent, from, to); sent.At(0) != (fragment.Range{To: int64(d.SampleSize)}) {
			return again
		}
		delete(c.recent, copyKey{e, dst, d.Seq})
	}
	remember(c.obtain(copyKey{e, dst, 0}), d.Seq, d.Seq+1)
	return again
}

func (c *copies) has(key copyKey, from, to int64) bool {
	if whole := c.find(copyKey{key.writer, key.dst, 0}); whole != nil && whole.Has(key.seq) {
		return true
	}
	sent := c.find(key)
	return sent != nil && sent.Overlaps(from, to)
}

func (c *copies) find(key copyKey) *fragment.Ranges {
	if set := c.recent[key]; set != nil {
		return set
	}
	return c.older[key]
}

// obtain returns the set, new if need be, and makes it one of the latest.
func (c *copies) obtain(key copyKey) *fragment.Ranges {
	if set := c.recent[key]; set != nil {
		return set
	}
	set := c.older[key]
	if set == nil {
		set = &fragment.Ranges{}
	}
	if c.recent == nil || len(c.recent) >= generation {
		c.recent, c.older = map[copyKey]*fragment.Ranges{}, c.recent
	}
	c.recent[key] = set
	return set
}
