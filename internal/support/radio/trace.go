package radio

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
)

// SlotBytes is how much may leave in each slot of a trace. Small packets share
// a slot, and a packet may span several.
const SlotBytes = 1500

// maxSlots is over half an hour at 100 Mbit/s.
const maxSlots = 1 << 24

// Trace is a rate that varies: the instants, or slots, at which bytes may leave.
// It repeats, and never changes.
type Trace struct {
	slots  []time.Duration // in order, from 0 to period
	period time.Duration
}

// ReadTrace reads Mahimahi's format: a line for each slot, with its time in
// milliseconds. The last one is also the period.
func ReadTrace(r io.Reader) (*Trace, error) {
	var t Trace
	lines, number := bufio.NewScanner(r), 1
	for ; lines.Scan(); number++ {
		line := strings.TrimSpace(lines.Text())
		if line == "" {
			continue
		}
		ms, err := strconv.ParseUint(line, 10, 32)
		at := time.Duration(ms) * time.Millisecond
		switch {
		case err != nil:
			return nil, fmt.Errorf("line %d: %.20q is not a time in whole milliseconds, from 0 to 49 days", number, line)
		case at < t.period:
			return nil, fmt.Errorf("line %d: time goes back from %d to %d ms", number, t.period.Milliseconds(), ms)
		case len(t.slots) == maxSlots:
			return nil, fmt.Errorf("the trace has more than %d lines", maxSlots)
		}
		t.slots, t.period = append(t.slots, at), at
	}
	switch err := lines.Err(); {
	case err != nil:
		return nil, fmt.Errorf("line %d: %w", number, err)
	case len(t.slots) == 0:
		return nil, errors.New("the trace is empty")
	case t.period == 0:
		return nil, errors.New("the trace ends at 0 ms, so it cannot repeat")
	}
	return &t, nil
}

// Period returns the time after which the trace repeats.
func (t *Trace) Period() time.Duration { return t.period }

// Rate returns the mean rate, in bit/s.
func (t *Trace) Rate() int64 {
	return int64(float64(len(t.slots)) * SlotBytes * 8 / t.period.Seconds())
}

// From returns the same trace, begun at a later point.
func (t *Trace) From(offset time.Duration) *Trace {
	offset = (offset%t.period + t.period) % t.period
	later := &Trace{slots: make([]time.Duration, len(t.slots)), period: t.period}
	first := t.slotAt(offset)
	for i := range later.slots {
		later.slots[i] = t.timeOf(first+int64(i)) - offset
	}
	return later
}

// slotAt returns the number of the first slot at or after a time.
func (t *Trace) slotAt(at time.Duration) int64 {
	rounds := max(at-1, 0) / t.period // a round's last slots lie on the next one's start
	i, _ := slices.BinarySearch(t.slots, at-rounds*t.period)
	return int64(rounds)*int64(len(t.slots)) + int64(i)
}

func (t *Trace) timeOf(slot int64) time.Duration {
	n := int64(len(t.slots))
	return time.Duration(slot/n)*t.period + t.slots[slot%n]
}
