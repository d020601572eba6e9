package sealed

import (
	"slices"
	"time"
)

const (
	// longPause is how long a writer may stop in the middle of a sample, for a
	// scheduler's delay or a flow controller's period.
	longPause = 120 * time.Millisecond
	// A full fragment's datagram varies by this much, with what comes with the fragment.
	fullSlack = 160
	// leastFull is the length below which no stack is set to cut samples.
	leastFull   = 512
	recentTails = 32
	// After so many repairs in a row, it is likelier that the samples have been miscounted.
	mostRepairs = 256
)

// A train finds samples by lengths alone. A writer cuts a large sample into
// fragments of one size, the largest that it sends, and then a shorter tail.
type train struct {
	full  int           // the largest length
	at    time.Duration // of the last datagram
	count int           // of the open sample's datagrams; 0 if the last was not full
	burst int           // how many of those came back to back
	usual int           // how many the last sample with a tail had; 0 if one has had none since
	// The latest samples with a tail. A repair of one has that tail, and fewer datagrams.
	recent  [recentTails]ending
	next    int
	repairs int // since the last of them
}

type ending struct{ tail, count int32 }

func (t *train) isFull(length, slack int) bool { return length >= max(t.full-slack, leastFull) }

// isTail reports whether a recent sample has ended with this length.
func (t *train) isTail(length int) bool {
	return slices.ContainsFunc(t.recent[:], func(e ending) bool { return int(e.tail) == length })
}

// open reports whether more of a sample is expected. Samples that all have one
// length, and so look like full fragments, are told apart by the pause between them.
func (t *train) open(now time.Duration) bool {
	return t.count > 0 && (now-t.at <= backToBack || now-t.at <= longPause && t.count <= 2*t.usual)
}

// add marks a datagram of data, whose first and last parts have these lengths.
func (t *train) add(now time.Duration, m *Mark, first, last, slack int) {
	if first > t.full+slack {
		t.count = 0 // those were whole samples
	}
	if m.Role = Continues; !t.open(now) {
		if t.count > 0 && now-t.at > longPause {
			t.usual = 0
		}
		m.Role, t.count = Begins, 0
	}
	if t.burst++; m.Role == Begins || now-t.at > backToBack {
		t.burst = 1
	}
	t.full, t.at = max(t.full, first, last), now
	if t.count++; t.isFull(last, slack) {
		return
	}
	count := t.count
	whole, sure := t.wholeCount(last)
	if count > whole && sure && m.Reliable && m.Disguised {
		m.Excess = count - whole
	}
	if t.count = 0; t.burst == whole {
		count = whole // what came before the pause was a repair with no tail
	}
	if count < whole && m.Reliable && m.Disguised {
		m.Tail, m.Origin = last, Repair
		if t.repairs++; t.repairs > mostRepairs {
			t.recent, t.repairs = [recentTails]ending{}, 0
		}
	} else if count > 1 {
		m.Tail, t.usual, t.repairs = last, count, 0
		t.recent[t.next], t.next = ending{int32(last), int32(count)}, (t.next+1)%recentTails
	}
}

// wholeCount returns how many datagrams most of the recent samples with this tail
// have had, or 0, and whether no other count comes close.
func (t *train) wholeCount(tail int) (count int, sure bool) {
	counts := make([]int32, 0, recentTails)
	for _, e := range t.recent {
		if int(e.tail) == tail {
			counts = append(counts, e.count)
		}
	}
	slices.Sort(counts)
	most, second := 0, 1
	for i := 0; i < len(counts); {
		n := 1
		for i+n < len(counts) && counts[i+n] == counts[i] {
			n++
		}
		if second = max(second, min(most, n)); n >= most {
			count, most = int(counts[i]), n
		}
		i += n
	}
	return count, most > 2*second
}
