package main

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// These are the exceptions to "no harm with no config". docs/delivery.md names each.
//
// All but the last have one cause. When the link is busy plain DDS blocks write(), so its
// samples are stamped only when the link is nearly ready for them. shaperd never
// blocks a writer, so the same wait counts as their age.
const (
	inBursts   = "a burst is stamped at once"
	keptWhole  = "the writer's history is kept"
	expiresOff = "a burst outlasts its lifespan"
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
	case c.topic.Burst > 1:
		return inBursts
	}
	return ""
}

// countException returns why fewer samples may arrive.
func (c testCase) countException() string {
	if c.topic.Burst > 1 && c.topic.Lifespan > 0 && c.topic.Lifespan < c.burstTime() {
		return expiresOff
	}
	return ""
}

// needsWholeSamples follows from cutting. A
// reliable depth-1 Fast DDS reader that polls loses a complete, untaken sample
// when the first fragment of the next arrives, so its topic needs cut: false.
func (c testCase) needsWholeSamples() bool {
	for _, r := range c.readers {
		if r.stack == lab.FastDDS && !r.local && r.topic.Reliable && r.samples() && r.topic.Depth == 1 && c.topic.Size > fragmentSize {
			return true
		}
	}
	return false
}
