// Package shaper decides which queue sends the next packet on a link, and when.
//
// The caller keeps the queues and builds the packets. It tells a [Scheduler]
// which of its [Flow]s have something to send, and pulls:
//
//	for f := s.Next(now); f != nil; f = s.Next(now) {
//		// Put bytes from f's queue in a packet, then:
//		f.Took(n)
//		f.Ready(now, head) // or f.Idle(now)
//		// Fill the rest from s.Companion(now) in the same way, send, then:
//		s.Sent(now, cost)
//	}
//	// Sleep until s.Wake(now), or until more arrives.
//
// A packet passes up to three limits: the token bucket of its flow's
// [Controller], the [Rate] of its [Destination], and the rate of the link. A
// rate is never exceeded by more than 2 ms of it or two packets, whichever is
// more, and a wake-up that is 0.5 ms late loses none of it.
//
// Of the flows that may send, urgent ones go first, then the highest priority.
// Within a priority, destinations get equal bytes, and so do the flows of each.
// A flow that uses less than its share goes ahead of those that use all of theirs.
//
// Time is an argument: a reading, not negative, of any monotonic clock. The
// package starts no goroutine and allocates nothing for a packet, and the cost
// of a packet grows at most with the logarithm of the number of flows.
package shaper
