package main

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// These are the exceptions to "no harm with no config". The manual names each.
//
// All but the last have one cause. When the link is busy plain DDS blocks write(), so its
// samples are stamped only when the link is nearly ready for them. shaperd never
// blocks a writer, so the same wait counts as their age.
const (
	inBursts  = "a burst is stamped at once"
	keptWhole = "the writer's history is kept"
	// The same for a history of one sample of each instance, whose key does not show.
	oneOfEach = "a sample of each hidden instance is kept"
	// A Fast DDS writer shows that it is KEEP_LAST only when it first gives up a sample.
	unfilled = "the writer's history has yet to fill"
	// Under DDS Security no GAP can be made, so a reliable reader waits for a dropped
	// sample until the writer has given it up or sent it again.
	noGap = "secured, and a reader waits for the writer's history"
	// A best-effort Cyclone DDS reader of a reliable writer then swallows the first sample after each hole.
	inStreaks  = "secured, and samples go in streaks"
	expiresOff = "a burst outlasts its lifespan"
	// Every reply goes to every client, and plain DDS spaces them out by blocking the server.
	overflows = "a local client takes bursts of replies on a timer"
)

// burstTime is how long the link needs for one write.
func (c testCase) burstTime() time.Duration {
	return time.Duration(c.link.load / c.topic.Hz * float64(time.Second))
}

// ageException returns why a reader's samples may be older than without shaperd under overload.
func (c testCase) ageException(r reader) string {
	reliable := slices.ContainsFunc(c.readers, func(r reader) bool { return r.topic.Reliable && !r.local })
	switch {
	case r.local:
		return ""
	case c.service, reliable && (c.topic.KeepAll || c.topic.Keys > 1 && c.topic.Depth > 1):
		return keptWhole
	case c.protection != lab.Unprotected && reliable && c.topic.Depth > 1:
		return noGap
	case c.protection != lab.Unprotected && c.stack == lab.Cyclone && c.topic.Reliable && (!r.topic.Reliable || c.protection == lab.Messages || len(c.readers) > 1):
		return inStreaks
	case c.topic.Burst > 1:
		return inBursts
	case reliable && c.stack == lab.FastDDS && c.topic.Keys > 1:
		return oneOfEach
	case reliable && c.stack == lab.FastDDS && float64(c.topic.Depth)/c.topic.Hz > c.onset().Seconds():
		return unfilled
	}
	return ""
}

// ageAllowance returns how much of a sample's age an exception covers, or 0 for all of it.
func (c testCase) ageAllowance(exception string) time.Duration {
	switch exception {
	case inBursts:
		return c.burstTime()
	case oneOfEach, unfilled:
		return time.Duration(float64(max(c.topic.Keys, 1)*max(c.topic.Depth, 1)) / c.topic.Hz * float64(time.Second))
	}
	return 0
}

// countException returns why fewer samples may arrive.
func (c testCase) countException(r reader) string {
	switch {
	case c.topic.Burst > 1 && c.topic.Lifespan > 0 && c.topic.Lifespan < c.burstTime():
		return expiresOff
	case c.service && r.local && r.samples() && c.topic.Burst*len(c.readers) > r.topic.Depth && c.topic.Burst > 1:
		return overflows
	}
	return ""
}

// needsWholeSamples follows from cutting. A
// reliable depth-1 Fast DDS reader that polls loses a complete, untaken sample
// when the first fragment of the next arrives, so its topic needs cut: false.
func (c testCase) needsWholeSamples() bool {
	for _, r := range c.readers {
		if c.protection == lab.Unprotected && r.stack == lab.FastDDS && !r.local && r.topic.Reliable && r.samples() && r.topic.Depth == 1 && c.topic.Size > fragmentSize {
			return true
		}
	}
	return false
}
