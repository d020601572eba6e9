package lab

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Now reads the clock of Sample.At and Write.At, which all hosts share.
func Now() time.Duration { return readClock(unix.CLOCK_MONOTONIC) }

func readClock(id int32) time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(id, &now) // the clocks that the lab reads always exist
	return time.Duration(now.Nano())
}

// Sample is one delivery to a reader.
type Sample struct {
	Publisher int // its Peer.ID
	Seq       int
	Key       int
	Size      int
	Related   int
	At        time.Duration // of the reader's callback
	Age       time.Duration // since write()
	Intact    bool          // every byte is as written
}

// Stamp returns when the sample was written, which topics written together share.
func (s Sample) Stamp() time.Duration { return s.At - s.Age }

// Samples are deliveries in the order of arrival. They print as "1-40 42 45-50".
type Samples []Sample

// Are reports whether these are exactly the samples first to last, in order.
func (s Samples) Are(first, last int) bool {
	for i, sample := range s {
		if sample.Seq != first+i {
			return false
		}
	}
	return len(s) == last-first+1
}

// Where returns the samples that keep accepts.
func (s Samples) Where(keep func(Sample) bool) Samples {
	return slices.DeleteFunc(slices.Clone(s), func(sample Sample) bool { return !keep(sample) })
}

// From returns the samples of one publisher.
func (s Samples) From(pub *Peer) Samples {
	return s.Where(func(sample Sample) bool { return sample.Publisher == pub.ID })
}

// Between returns the samples that arrived from one reading of Now to another.
func (s Samples) Between(from, to time.Duration) Samples {
	return s.Where(func(sample Sample) bool { return from <= sample.At && sample.At < to })
}

// Bytes returns the sum of the sizes.
func (s Samples) Bytes() (sum int) {
	for _, sample := range s {
		sum += sample.Size
	}
	return sum
}

// Age returns a percentile of the ages by nearest rank, or 0 with no samples.
func (s Samples) Age(percentile float64) time.Duration {
	if len(s) == 0 {
		return 0
	}
	ages := make([]time.Duration, len(s))
	for i, sample := range s {
		ages[i] = sample.Age
	}
	slices.Sort(ages)
	return ages[max(0, int(math.Ceil(percentile*float64(len(s))/100))-1)]
}

func (s Samples) String() string {
	if len(s) == 0 {
		return "none"
	}
	var runs []string
	for i := 0; i < len(s); i++ {
		run := fmt.Sprint(s[i].Seq)
		start := i
		for i+1 < len(s) && s[i+1].Seq == s[i].Seq+1 {
			i++
		}
		if i > start {
			run += fmt.Sprint("-", s[i].Seq)
		}
		runs = append(runs, run)
	}
	return strings.Join(runs, " ")
}

// Write is one call of write().
type Write struct {
	Seq, Key int
	At, Took time.Duration
}

// Writes are a writer's calls, in order.
type Writes []Write

// Longest returns the longest time that a call took.
func (w Writes) Longest() (longest time.Duration) {
	for _, write := range w {
		longest = max(longest, write.Took)
	}
	return longest
}
