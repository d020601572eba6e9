package sealed

import "time"

const (
	// longPause is how long a writer may stop in the middle of a sample, for a
	// scheduler's delay or a flow controller's period.
	longPause = 120 * time.Millisecond
	// A full fragment's datagram varies by this much, with what comes with the fragment.
	fullSlack = 160
	// leastFull is the length below which no stack is set to cut samples.
	leastFull = 512
)

// A train finds samples by lengths alone. A writer cuts a large sample into
// fragments of one size, the largest that it sends, and then a shorter tail.
type train struct {
	full  int           // the largest length
	at    time.Duration // of the last datagram
	count int           // of the open sample's datagrams; 0 if the last was not full
	usual int           // how many the last sample with a tail had; 0 if one has had none since
	// The latest samples with a tail. A repair of one has that tail, and fewer datagrams.
	recent [8]struct{ tail, count int }
	next   int
}

func (t *train) isFull(length, slack int) bool { return length >= max(t.full-slack, leastFull) }

// isTail reports whether a recent sample has ended with this length.
func (t *train) isTail(length int) bool {
	for _, r := range t.recent {
		if r.tail == length {
			return true
		}
	}
	return false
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
	t.full, t.at = max(t.full, first, last), now
	if t.count++; t.isFull(last, slack) {
		return
	}
	count := t.count
	t.count = 0
	for _, r := range t.recent {
		if r.tail == last && r.count > count {
			m.Tail, m.Origin = last, Repair
			return
		}
	}
	if count > 1 {
		m.Tail, t.usual = last, count
		t.recent[t.next].tail, t.recent[t.next].count = last, count
		t.next = (t.next + 1) % len(t.recent)
	}
}
